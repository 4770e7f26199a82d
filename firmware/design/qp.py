"""The quadratic programme that an MPC solves at each sample, and hard cases of it whose solutions are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware.kernel.program import Floats

# Lagrange multipliers spread over this many decades, so that barely active limits occur beside strongly active ones.
_MULTIPLIER_DECADES = 4
# An ideal plan lies at least this fraction of the actuator's span from its optimum: ten times the solver's tolerance.
_MIN_DISTANCE = 1e-3
# Avoids 0/0 in a case where no limit is active.
_TINY = 1e-300


@dataclass(frozen=True)
class Programme:
    """The problem of finding the actuator levels u₁ … uₙ that minimise (u − ideal)ᵀ·H·(u − ideal) within limits."""

    hessian: Floats
    levels: tuple[float, float]
    """The lower and upper limit of each level."""
    moves: tuple[float, float]
    """The lower and upper limit of each move uᵢ − uᵢ₋₁, where u₀ is the level sent last."""

    @property
    def span(self) -> float:
        """The width of the actuator's range."""
        return self.levels[1] - self.levels[0]


class SolvedCases(NamedTuple):
    """Instances of a programme with their solutions, one row for each."""

    ideal_plans: Floats
    last_levels: Floats
    optimal_plans: Floats


def differences(count: int) -> Floats:
    """Build the matrix that turns levels, counted from the last one sent, into moves."""
    return np.eye(count) - np.eye(count, k=-1)


def hard_cases(programme: Programme, reach: float, count: int) -> SolvedCases:
    """Make instances of a programme in which many limits are active. They are the same at every call.

    Each is made from its solution: a plan on some of its limits, and a Lagrange multiplier for each of those. The
    Karush-Kuhn-Tucker conditions then give the ideal plan, with no solver.

    Args:
        programme: The cost and the limits.
        reach: The largest magnitude of a level in an ideal plan.
        count: The number of cases.
    """
    random = np.random.default_rng(0)
    n = len(programme.hessian)
    low, high = programme.levels
    move_down, move_up = programme.moves

    # A case starts a few full moves from the lower limit, as near to the upper, or anywhere.
    moves_from_limit = np.maximum(random.uniform(-1, n, count), 0)
    starts = [low - move_down * moves_from_limit, high - move_up * moves_from_limit, random.uniform(low, high, count)]
    last_levels = np.clip(np.choose(random.integers(len(starts), size=count), starts), low, high)

    optimal_plans = np.zeros((count, n))
    # These are −1 where the lower limit is active, +1 where the upper is, and otherwise 0.
    active_level_limits = np.zeros((count, n))
    active_move_limits = np.zeros((count, n))
    free_move_probability = random.random(count)
    level = last_levels
    for i in range(n):
        is_free = random.random(count) < free_move_probability
        side = np.where(is_free, 0, random.choice([-1, 1], count))
        move = np.choose(side + 1, [move_down, random.uniform(move_down, move_up, count), move_up])
        unlimited_level = level + move
        level = np.clip(unlimited_level, low, high)
        optimal_plans[:, i] = level
        active_level_limits[:, i] = np.sign(unlimited_level - level)
        active_move_limits[:, i] = np.where(unlimited_level == level, side, 0)

    # At the optimum, H·(ideal − optimal) is the sum of the active limits' normals, each times its multiplier.
    level_multipliers, move_multipliers = 10 ** random.uniform(-_MULTIPLIER_DECADES, 0, (2, count, n))
    normals = active_level_limits * level_multipliers + active_move_limits * move_multipliers @ differences(n)
    directions = np.linalg.solve(programme.hessian, normals.T).T

    min_distance = _MIN_DISTANCE * programme.span
    max_distance = max(reach - max(-low, high), min_distance)
    distances = np.exp(random.uniform(np.log(min_distance), np.log(max_distance), count))
    scales = distances / np.maximum(np.abs(directions).max(axis=1), _TINY)
    return SolvedCases(optimal_plans + directions * scales[:, None], last_levels, optimal_plans)
