"""The gains by which a linear controller's integrating and unstable modes follow what was really sent."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.errors import DesignError
from firmware.kernel.program import Floats

# An offset that a bumpless transfer leaves, and no integrator can absorb, keeps this much of itself each sample.
TRANSFER_DECAY = 0.95

# A pole within this distance of 1 is an integrator.
_INTEGRATOR_TOLERANCE = 1e-6

# A pole within this distance of the unit circle does not die away. Repeated poles are found only about this well.
_DRIFT_TOLERANCE = 1e-4

# Integrators reach a direction of the outputs unless their gain that way is below this fraction of their largest.
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class SlowModes:
    """x⁺ = A x + B inputs + G gaps, with outputs C x. A gap is what was achieved less what was demanded."""

    A: Floats
    B: Floats
    C: Floats
    unwind: Floats
    """G in automatic. It makes A − G C stable, so that the states stay bounded at a limit."""
    transfer: Floats
    """G in a bumpless transfer. C G = I, so the gaps close in one step."""

    @property
    def drifts_while_tracking(self) -> bool:
        """Whether some state would grow for as long as the output is frozen, as a second integrator does."""
        return bool(np.abs(np.linalg.eigvals(self.A - self.transfer @ self.C)).max() > 1 - _DRIFT_TOLERANCE)


def slow_modes(
    marginal: control.StateSpace, stable: control.StateSpace, error_swings: Floats, output_swings: Floats
) -> SlowModes:
    """Find the anti-windup gains of a discrete controller.

    Args:
        marginal: Its integrating and unstable modes.
        stable: The rest of it, whose steady-state gain is its proportional gain.
        error_swings: The size of each control error. These are the controller's first inputs.
        output_swings: The size of each output.

    Returns:
        The marginal modes, with a fading state for each output if the integrators cannot absorb every transfer.
        For a PI controller the tracking time is the usual one, equal to the integral time.
    """
    A, B, C = marginal.A, marginal.B, marginal.C
    output_count = len(C)
    unwind = np.zeros(C.T.shape)
    transfer = np.zeros(C.T.shape)
    if len(A):
        is_single_loop = output_count == len(error_swings) == 1
        unwind = _single_unwind(marginal, stable) if is_single_loop else _joint_unwind(marginal, stable, error_swings)
        transfer = _single_transfer(A, C[0]) if is_single_loop else _joint_transfer(A, C, output_swings)
    unabsorbed = np.eye(output_count) - C @ transfer
    if np.allclose(unabsorbed * output_swings / output_swings[:, None], 0, atol=_RANK_TOLERANCE):
        return SlowModes(A, B, C, unwind, transfer)
    more_rows = ((0, output_count), (0, 0))
    return SlowModes(
        A=linalg.block_diag(A, TRANSFER_DECAY * np.eye(output_count)),
        B=np.pad(B, more_rows),
        C=np.hstack([C, np.eye(output_count)]),
        unwind=np.pad(unwind, more_rows),
        transfer=np.vstack([transfer, unabsorbed]),
    )


def _single_unwind(marginal: control.StateSpace, stable: control.StateSpace) -> Floats:
    A, B, C = marginal.A, marginal.B, marginal.C[0]
    integral_gain = float(C @ B[:, 0])
    proportional_gain = float(np.ravel(stable.dcgain())[0])
    aligned_gain = proportional_gain * np.sign(integral_gain) if len(A) == 1 else abs(proportional_gain)
    # With little or no proportional gain, the gap closes in one step.
    gain = max(aligned_gain, abs(integral_gain))
    if len(A) == 1 and abs(A[0, 0] - 1) < _INTEGRATOR_TOLERANCE and integral_gain:
        return np.asarray((abs(integral_gain) / gain / C)[:, None])
    P = _observer_covariance(A, C[None], B[:, :1] / (gain or 1.0))
    return np.asarray((A @ P @ C / (C @ P @ C + 1))[:, None])


def _joint_unwind(marginal: control.StateSpace, stable: control.StateSpace, error_swings: Floats) -> Floats:
    """Return the gain of a Kalman filter whose process noise is the integral action, and sensor noise the rest."""
    errors = slice(len(error_swings))
    drive = marginal.B[:, errors] * error_swings
    steady_gains = stable.D + stable.C @ np.linalg.solve(np.eye(stable.nstates) - stable.A, stable.B)
    proportional_gains = np.linalg.norm(steady_gains[:, errors] * error_swings, axis=1)
    gains = np.maximum(proportional_gains, np.linalg.norm(marginal.C @ drive, axis=1))
    gains[gains == 0] = 1.0
    C = marginal.C / gains[:, None]
    P = _observer_covariance(marginal.A, C, drive)
    return np.asarray(marginal.A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(len(C))) / gains)


def _observer_covariance(A: Floats, C: Floats, drive: Floats) -> Floats:
    try:
        return np.asarray(linalg.solve_discrete_are(A.T, C.T, drive @ drive.T, np.eye(len(C))))
    except (linalg.LinAlgError, ValueError) as error:
        raise DesignError("controller: an integrating or unstable state is not connected") from error


def _single_transfer(A: Floats, C: Floats) -> Floats:
    _, values, directions = np.linalg.svd(A - np.eye(len(A)))
    integrator = directions[-1]
    if values[-1] < _INTEGRATOR_TOLERANCE and abs(C @ integrator) > 0:
        return np.asarray((integrator / (C @ integrator))[:, None])
    return np.zeros((len(A), 1))


def _joint_transfer(A: Floats, C: Floats, output_swings: Floats) -> Floats:
    """Return the step of the integrators that closes as much of the gaps as they can."""
    _, values, directions = np.linalg.svd(A - np.eye(len(A)))
    integrators = directions[values < _INTEGRATOR_TOLERANCE].T
    effects = C @ integrators / output_swings[:, None]
    return np.asarray(integrators @ np.linalg.pinv(effects, _RANK_TOLERANCE) / output_swings)
