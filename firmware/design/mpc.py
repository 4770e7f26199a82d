"""Model predictive control of one output by one actuator, with measured disturbances and no steady-state offset.

    minimise  Σ (y[k+j] − r)²  over j = 1 … horizon,  plus  move_weight · Σ Δu[k+i]²  over the moves

A *plan* is the actuator's next few values, its *levels*. The *ideal* plan is the unconstrained minimum, and is linear
in what the controller knows. The set point and the disturbances are assumed to stay where they are now. All values
are deviations from nominal.
"""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.design.qp import differences
from firmware.errors import DesignError
from firmware.kernel.program import Floats

# A mode that keeps this fraction of itself over the horizon is treated as an integrator.
_INTEGRATING_FRACTION = 0.9
# The Riccati equation is scaled by 1 / √(1 − bias_gain), so the gain must stay below 1.
_MAX_RICCATI_BIAS_GAIN = 0.99


@dataclass(frozen=True)
class MpcTuning:
    """The settings of an MPC."""

    horizon: int
    """The prediction horizon, in samples."""
    control_horizon: int
    """The number of moves in a plan."""
    move_weight: float
    """The cost of a squared move, relative to a squared error."""
    bias_gain: float
    """The fraction of an unexplained error that the estimate of the bias takes up in one sample."""


@dataclass(frozen=True)
class Predictor:
    """The linear part of an MPC, which computes the ideal plan.

        ideal = the observer's outputs + Σ from_lines[i] @ line[i] + from_setpoint · r

    Line i is the delay line of input i: its value now, then as it was 1 … dead time samples ago. The actuator is
    input 0. Until the move is chosen, its value "now" is the last one sent.
    """

    observer: control.StateSpace
    """From the end of each delay line and the measurement, to the expected measurement and its part of the plan."""
    from_lines: tuple[Floats, ...]
    from_setpoint: Floats
    hessian: Floats
    """The Hessian of the cost, with respect to the levels of the plan."""

    def feedback(self) -> control.StateSpace:
        """Build the equivalent linear controller K, for which u = −K·y while no limit acts."""
        observer = self.observer
        line_gains = self.from_lines[0][0]
        n = observer.nstates
        line_length = len(line_gains)
        # Each row below acts on [the observer's state, the actuator's delay line, the measurement].
        actuator = np.concatenate([observer.C[1], line_gains, observer.D[1, -1:]])
        line = np.eye(line_length, n + line_length + 1, n)
        line[0] = actuator
        next_estimate = np.hstack([observer.A, np.zeros((n, line_length)), observer.B[:, -1:]])
        next_estimate += np.outer(observer.B[:, 0], line[-1])
        next_state = np.vstack([next_estimate, actuator, line[:-1]])
        return control.ss(next_state[:, :-1], next_state[:, -1:], -actuator[None, :-1], -actuator[-1], observer.dt)


@dataclass(frozen=True)
class _BiasModel:
    """The design model with one more state: a constant bias that explains what the model does not."""

    A: Floats
    B: Floats
    C: Floats
    observer_gain: Floats


def design_predictor(system: control.StateSpace, delays: tuple[int, ...], tuning: MpcTuning) -> Predictor:
    """Design the linear part of an MPC.

    Args:
        system: A discrete model with one output and no feedthrough. Its first input is the actuator.
        delays: The dead time of each input, in samples.
        tuning: The horizons and weights.

    Raises:
        DesignError: If the horizon does not suit the model, or the model's state cannot be estimated.
    """
    horizon = tuning.horizon
    move_count = tuning.control_horizon
    if horizon < delays[0] + move_count:
        raise DesignError(
            f"controller.horizon: is {horizon} samples, "
            f"and must cover the dead time ({delays[0]}) and the moves ({move_count})"
        )
    model = _with_bias(system, tuning)

    # The predicted output over the horizon is linear in the state, the delay lines and the moves.
    output_from_state, impulse_responses = _predict(model, horizon)
    # Column j of each matrix is the effect of the value that leaves the delay line j samples from now.
    convolutions = [linalg.toeplitz(response, np.zeros(horizon)) for response in impulse_responses.T]
    samples_ahead = np.arange(horizon)
    output_from_lines = []
    for convolution, delay in zip(convolutions, delays, strict=True):
        position_in_line = np.maximum(delay - samples_ahead, 0)
        output_from_lines.append(convolution @ np.eye(delay + 1)[position_in_line])
    move_has_arrived = samples_ahead[:, None] >= delays[0] + np.arange(move_count)
    output_from_moves = convolutions[0] @ move_has_arrived
    if not output_from_moves.any():
        raise DesignError("controller: in the design model, the actuator does not move the output within the horizon")

    # Least squares gives the moves. A level is the last one sent, plus the moves up to it.
    move_hessian = output_from_moves.T @ output_from_moves + tuning.move_weight * np.eye(move_count)
    plan_from_error = np.cumsum(np.linalg.solve(move_hessian, output_from_moves.T), axis=0)
    plan_from_lines = [-plan_from_error @ effect for effect in output_from_lines]
    plan_from_lines[0][:, 0] += 1

    return Predictor(
        observer=_observer(model, -plan_from_error @ output_from_state, system.dt),
        from_lines=tuple(plan_from_lines),
        from_setpoint=plan_from_error.sum(axis=1),
        hessian=differences(move_count).T @ move_hessian @ differences(move_count),
    )


def _predict(model: _BiasModel, horizon: int) -> tuple[Floats, Floats]:
    """Compute the output's response to the state, and to an impulse at each input, 1 … horizon samples ahead."""
    rows = [model.C]
    for _ in range(horizon):
        rows.append(rows[-1] @ model.A)
    from_state = np.array(rows[1:])
    impulse_responses = np.array(rows[:-1]) @ model.B
    if not np.isfinite(from_state).all():
        raise DesignError("controller.horizon: the model grows past any number within it. Shorten it")
    return from_state, impulse_responses


def _observer(model: _BiasModel, plan_from_state: Floats, sample_time_s: float) -> control.StateSpace:
    """Build the system that `Predictor.observer` describes."""
    gain = model.observer_gain
    update = np.eye(len(model.A)) - np.outer(gain, model.C)
    input_count = model.B.shape[1]
    observer = control.ss(
        model.A @ update,
        np.column_stack([model.B, model.A @ gain]),
        np.vstack([model.C, plan_from_state @ update]),
        # The only feedthrough is from the measurement to the plan.
        np.pad((plan_from_state @ gain)[:, None], ((1, 0), (input_count, 0))),
        sample_time_s,
    )
    if np.abs(observer.poles()).max() >= 1:
        raise _unobservable_error()
    return observer


def _with_bias(system: control.StateSpace, tuning: MpcTuning) -> _BiasModel:
    """Add the bias state, and choose the observer's gain.

    In a self-regulating plant the bias adds to the output, and the model's own states run open loop. In any other
    it adds to the actuator, and each slow or unstable mode is corrected too.
    """
    bias = system.nstates  # The new state's position.
    A = linalg.block_diag(system.A, 1.0)
    B = np.pad(system.B, ((0, 1), (0, 0)))
    C = np.append(system.C[0], 0.0)
    slowest_pole = np.abs(system.poles()).max(initial=0)
    if slowest_pole < _INTEGRATING_FRACTION ** (1 / tuning.horizon):
        C[bias] = 1.0
        return _BiasModel(A, B, C, observer_gain=tuning.bias_gain * np.eye(len(A))[bias])

    A[:bias, bias] = system.B[:, 0]
    # With no process noise, the Riccati equation mirrors each pole in this circle: 1 goes to 1 − bias_gain.
    radius = np.sqrt(1 - min(tuning.bias_gain, _MAX_RICCATI_BIAS_GAIN))
    try:
        P = linalg.solve_discrete_are(A.T / radius, C[:, None], np.zeros_like(A), 1.0)
    except (linalg.LinAlgError, ValueError) as error:
        raise _unobservable_error() from error
    return _BiasModel(A, B, C, observer_gain=P @ C / (C @ P @ C + 1))


def _unobservable_error() -> DesignError:
    return DesignError(
        "controller: the design model has an integrating or unstable state that the controlled output does not "
        "show, or that the actuator does not move. Take it out of the model"
    )
