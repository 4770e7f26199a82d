"""Dynamic matrix control: an MPC on step responses, with several actuators and limits on other outputs.

    minimise  Σ (y − r)²  +  move_weight Σ Δu²  +  rest_weight Σ u²  +  limit_weight Σ (excess over an output's limit)²

The errors run over the horizon. `rest_weight` acts on the last level of every actuator but the first, so those return
to their nominal values when they are not needed. Levels and moves have hard limits. The unknowns x are the moves, one
actuator after another. All values are deviations from nominal.

The programme is solved by the alternating direction method of multipliers (ADMM). Each limited quantity is a row of
A x + c. An iteration limits a copy v of those rows, and then finds the x that best trades the cost against that copy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from firmware.errors import DesignError
from firmware.kernel.program import Floats, Integers

# An output's limit is checked at this many samples of the horizon. They crowd at its start, where the output bends.
_CHECK_POINTS = 8

# A check is left out if the moves act on it by less than this share of their largest effect: it is in the dead time.
_LEAST_EFFECT = 0.1

# ADMM's penalty on a row, as a multiple of the cost's own curvature along that row.
_PENALTY = 6.0


@dataclass(frozen=True)
class DmcTuning:
    """The number of moves, and the weights of the cost above."""

    control_horizon: int
    move_weight: float
    rest_weight: float
    limit_weight: float


@dataclass(frozen=True)
class DmcProgramme:
    """The matrices of the programme. The rows of A are the moves, then the levels, then each output's checks."""

    from_errors: Floats
    """The unconstrained moves are from_errors @ (r − the free response) + from_levels @ u."""
    from_levels: Floats
    A: Floats
    check_samples: tuple[Integers, ...]
    """For each limited output, how many samples ahead its rows lie."""
    correction: Floats
    """An iteration adds correction @ (wanted rows − unconstrained rows) to the unconstrained moves."""
    firmness: Floats
    """The share of its excess by which a row is moved back: 1 for a hard limit."""


def design_programme(steps: Floats, tuning: DmcTuning) -> DmcProgramme:
    """Set up the programme.

    Args:
        steps: Step responses by output, actuator and sample, from one sample on. Output 0 follows the set point, and
            the others are limited.
        tuning: The moves and the weights.

    Raises:
        DesignError: If the actuators do not move one of the outputs.
    """
    _, actuator_count, horizon = steps.shape
    count = tuning.control_horizon
    if not steps.any(axis=(1, 2)).all():
        raise DesignError("controller: in the design model, the actuators do not move each output within the horizon")
    tracked, *limited = (
        np.hstack([linalg.toeplitz(step, np.eye(count)[0] * step[0]) for step in output]) for output in steps
    )

    moves = np.eye(actuator_count * count)
    levels = np.kron(np.eye(actuator_count), np.tri(count))
    last_levels = levels[count - 1 :: count]
    rest_weights = tuning.rest_weight * np.diag(np.arange(actuator_count) > 0)
    hessian = tracked.T @ tracked + tuning.move_weight * moves + last_levels.T @ rest_weights @ last_levels

    check_rows = [_check_rows(effects, horizon) for effects in limited]
    A = np.vstack([moves, levels, *(effects[rows] for effects, rows in zip(limited, check_rows, strict=True))])
    penalties = _PENALTY / np.diag(A @ np.linalg.solve(hessian, A.T))
    is_hard = np.arange(len(A)) < 2 * len(moves)
    return DmcProgramme(
        from_errors=np.asarray(np.linalg.solve(hessian, tracked.T), float),
        from_levels=-np.linalg.solve(hessian, last_levels.T @ rest_weights),
        A=A,
        check_samples=tuple(rows + 1 for rows in check_rows),
        correction=np.linalg.solve(hessian + A.T * penalties @ A, A.T * penalties),
        firmness=np.where(is_hard, 1.0, tuning.limit_weight / (tuning.limit_weight + penalties)),
    )


def _check_rows(effects: Floats, horizon: int) -> Integers:
    sizes = np.abs(effects).max(axis=1)
    first_sample = int(np.argmax(sizes >= _LEAST_EFFECT * sizes.max())) + 1
    rows = np.unique(np.geomspace(first_sample, horizon, _CHECK_POINTS).round().astype(int)) - 1
    return np.asarray(rows[sizes[rows] > 0])
