"""The quadratic programme that an MPC solves at each step, and hard cases of it whose answers are known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firmware.kernel.program import Floats


@dataclass(frozen=True)
class Programme:
    """Find the levels u₁ … uₙ nearest to an ideal plan, by the measure (u − ideal)ᵀ·H·(u − ideal).

    Each level keeps to `levels`, and each move uᵢ − uᵢ₋₁ to `moves`, where u₀ was sent last.
    """

    hessian: Floats
    levels: tuple[float, float]
    moves: tuple[float, float]

    @property
    def span(self) -> float:
        return self.levels[1] - self.levels[0]


def differences(count: int) -> Floats:
    """Turns levels, counted from the last one sent, into moves."""
    return np.eye(count) - np.eye(count, k=-1)


def hard_cases(programme: Programme, reach: float, count: int) -> tuple[Floats, Floats, Floats]:
    """(ideal plans within ±reach, the last levels, the best plans), a row a case. The same at every call.

    Each case starts from its answer: a plan that presses on some limits, and how hard it presses on
    each. The Karush-Kuhn-Tucker conditions then give the ideal plan, with no solver.
    """
    random, n = np.random.default_rng(0), len(programme.hessian)
    (low, high), (down, up) = programme.levels, programme.moves
    near = np.maximum(random.uniform(-1, n, count), 0)
    starts = [low - down * near, high - up * near, random.uniform(low, high, count)]
    last = np.clip(np.choose(random.integers(3, size=count), starts), low, high)
    best, on_level, on_move = np.zeros((3, count, n))
    level, free_share = last, random.random(count)
    for i in range(n):
        side = np.where(random.random(count) < free_share, 0, random.choice([-1, 1], count))
        asked = level + np.choose(side + 1, [down, random.uniform(down, up, count), up])
        best[:, i] = level = np.clip(asked, low, high)
        on_level[:, i], on_move[:, i] = np.sign(asked - level), side * (asked == level)
    level_force, move_force = 10 ** random.uniform(-4, 0, (2, count, n))
    pull = np.linalg.solve(programme.hessian, (on_level * level_force + on_move * move_force @ differences(n)).T).T
    furthest = max(reach - max(-low, high), 1e-3 * programme.span)
    sizes = np.exp(random.uniform(np.log(1e-3 * programme.span), np.log(furthest), count))
    return best + pull * (sizes / np.maximum(np.abs(pull).max(axis=1), 1e-300))[:, None], last, best
