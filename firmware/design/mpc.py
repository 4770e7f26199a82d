"""Model predictive control of one output by one actuator, with measured disturbances and no steady offset.

    minimise  Σ (y[k+j] − r)²  over j = 1 … horizon,  plus  move_weight · Σ Δu[k+i]²  over the moves

The set point and the disturbances are taken to stay where they are now. The minimum without
limits, the *ideal* plan, is linear in what the controller knows. All values are deviations.
"""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.design.qp import differences
from firmware.errors import DesignError
from firmware.kernel.program import Floats

_LINGERING = 0.9
"""A mode that keeps this much of itself over the horizon is treated like an integrator."""


@dataclass(frozen=True)
class MpcTuning:
    horizon: int
    control_horizon: int
    move_weight: float
    bias_gain: float
    """The share of an unexplained error that the estimate of the bias takes up in a sample."""


@dataclass(frozen=True)
class Predictor:
    """ideal = the observer's outputs + Σ from_lines[i] @ line[i] + from_setpoint · r.

    Line i holds input i now, then as it was 1 … dead time samples ago. The actuator is input 0, and
    until the move is chosen, "now" is its last value.
    """

    observer: control.StateSpace
    """From the end of each line and the reading, to the expected reading and its share of the ideal plan."""
    from_lines: tuple[Floats, ...]
    from_setpoint: Floats
    hessian: Floats
    """Of the cost, in the levels of the plan."""

    def feedback(self) -> control.StateSpace:
        """K, where u = −K·y while no limit acts."""
        seen, gains = self.observer, self.from_lines[0][0]
        n, length = seen.nstates, len(gains)
        # The state is the observer's, then the actuator's line; the last column is the reading.
        now = np.eye(length, n + length + 1, n)
        now[0] = np.concatenate([seen.C[1], gains, seen.D[1, -1:]])
        observed = np.hstack([seen.A, np.zeros((n, length)), seen.B[:, -1:]]) + np.outer(seen.B[:, 0], now[-1])
        after = np.vstack([observed, now[0], now[:-1]])
        return control.ss(after[:, :-1], after[:, -1:], -now[:1, :-1], -now[0, -1], seen.dt)


def design_predictor(system: control.StateSpace, delays: tuple[int, ...], tuning: MpcTuning) -> Predictor:
    """`system` is discrete, with one output and no feedthrough. `delays` are its inputs' dead times, in samples."""
    p, n = tuning.horizon, tuning.control_horizon
    if p < delays[0] + n:
        raise DesignError(
            f"controller.horizon: is {p} samples, and must cover the dead time ({delays[0]}) and the moves ({n})"
        )
    A, B, C, correction = _with_bias(system, tuning)
    rows = [C]
    for _ in range(p):
        rows.append(rows[-1] @ A)
    from_state, impulses = np.array(rows[1:]), np.array(rows[:-1]) @ B
    if not np.isfinite(from_state).all():
        raise DesignError("controller.horizon: the model grows past any number within it. Shorten it")

    # Column l of a response is the effect of what leaves the line l samples from now.
    responses = [linalg.toeplitz(impulse, np.zeros(p)) for impulse in impulses.T]
    lead = np.arange(p)
    from_lines = [r @ np.eye(d + 1)[np.maximum(d - lead, 0)] for r, d in zip(responses, delays, strict=True)]
    from_moves = responses[0] @ (lead[:, None] >= delays[0] + np.arange(n))
    if not from_moves.any():
        raise DesignError("controller: in the design model, the actuator does not move the output within the horizon")
    in_moves = from_moves.T @ from_moves + tuning.move_weight * np.eye(n)
    gain = np.cumsum(np.linalg.solve(in_moves, from_moves.T), axis=0)
    line_gains = [-gain @ effect for effect in from_lines]
    line_gains[0][:, 0] += 1

    corrected, to_plan, inputs = np.eye(len(A)) - np.outer(correction, C), -gain @ from_state, B.shape[1]
    observer = control.ss(
        A @ corrected,
        np.column_stack([B, A @ correction]),
        np.vstack([C, to_plan @ corrected]),
        np.pad((to_plan @ correction)[:, None], ((1, 0), (inputs, 0))),
        system.dt,
    )
    if np.abs(observer.poles()).max() >= 1:
        raise _unobservable()
    return Predictor(observer, tuple(line_gains), gain.sum(axis=1), differences(n).T @ in_moves @ differences(n))


def _with_bias(system: control.StateSpace, tuning: MpcTuning) -> tuple[Floats, Floats, Floats, Floats]:
    """(A, B, C, the observer's gain), with one more state: a constant that explains what the model does not.

    In a plant that settles, it adds to the output, and the model's own states are left to run free.
    In one that does not, it adds to the actuator, and each slow or unstable mode is corrected too.
    """
    n = system.nstates
    A, B, C = linalg.block_diag(system.A, 1.0), np.pad(system.B, ((0, 1), (0, 0))), np.append(system.C[0], 0.0)
    if np.abs(system.poles()).max(initial=0) < _LINGERING ** (1 / tuning.horizon):
        C[n] = 1.0
        return A, B, C, tuning.bias_gain * np.eye(n + 1)[n]
    A[:n, n] = system.B[:, 0]
    # With no process noise, the Riccati equation mirrors each pole in this circle: 1 goes to 1 − bias_gain.
    radius = np.sqrt(1 - min(tuning.bias_gain, 0.99))
    try:
        P = linalg.solve_discrete_are(A.T / radius, C[:, None], np.zeros_like(A), 1.0)
    except (linalg.LinAlgError, ValueError) as error:
        raise _unobservable() from error
    return A, B, C, P @ C / (C @ P @ C + 1)


def _unobservable() -> DesignError:
    return DesignError(
        "controller: the design model has an integrating or unstable state that the controlled output does not "
        "show, or that the actuator does not move. Take it out of the model"
    )
