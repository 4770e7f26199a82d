"""The MPC's fixed-point solver, against scipy's."""

import numpy as np
import pytest
from scipy.signal import lfilter

from firmware.blocks.qp import Solver, solver_for
from firmware.design.qp import Programme, differences, hard_cases
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import to_words
from tests.firmware.mpc_oracle import least_squares_within

LEVELS = (-8.0, 12.0)
MOVES = (-1.0, 0.5)
REACH = 400.0


def programme(count, pole, weight):
    """Make the programme of an MPC with `count` moves, for a first-order plant with this pole and a gain of 2."""
    response = lfilter([1 - pole], [1, -pole], np.full(60, 2.0))
    effects = np.column_stack([np.pad(response, (i, 0))[:60] for i in range(count)]) @ differences(count)
    return Programme(effects.T @ effects + weight * differences(count).T @ differences(count), LEVELS, MOVES)


def optimum(problem, ideal, last):
    """Solve one case with the independent solver."""
    n = len(ideal)
    hessian_root = np.linalg.cholesky(problem.hessian).T
    to_moves = differences(n)
    last_level_offset = last * np.eye(n)[0]
    least = np.concatenate(
        [np.full(n, LEVELS[0]), np.full(n, -LEVELS[1]), MOVES[0] + last_level_offset, -MOVES[1] - last_level_offset]
    )
    return least_squares_within(
        hessian_root, hessian_root @ ideal, np.vstack([np.eye(n), -np.eye(n), to_moves, -to_moves]), least
    )


def solve_in_fixed_point(solver, ideals, lasts):
    """Solve each case in a kernel, and return the plans. Nothing may saturate."""
    k = KernelBuilder("qp")
    n = ideals.shape[1]
    ideal = k.scratch("ideal", (n,), REACH)
    for i in range(n):
        k.assign(ideal[i], k.input(f"ideal{i}", REACH))
    plan = solver.write(k, ideal, k.input("last", REACH))
    for i in range(n + 1):
        k.output(f"level{i}", plan[i])
    words, saturations = IntegerEvaluator(k.build()).run(to_words(np.c_[ideals, lasts], ideal.variable.frac))
    assert not saturations.any()
    return words * plan.variable.resolution


@pytest.mark.parametrize(
    ("count", "pole", "weight"),
    [(1, 0.7, 1), (3, 0.7, 1), (4, 0.95, 0.1), pytest.param(8, 0.7, 0.1, marks=pytest.mark.slow)],
)
def test_the_first_level_is_the_optimum_and_the_plan_keeps_the_limits(count, pole, weight):
    problem = programme(count, pole, weight)
    random = np.random.default_rng(7)
    lasts = np.clip(random.uniform(-11, 15, 300), *LEVELS)
    random_walks = random.standard_normal((300, count)).cumsum(axis=1)
    sizes = 10 ** random.uniform(-1, 1, (300, 1))
    ideals = lasts[:, None] + random_walks * sizes
    best = np.array([optimum(problem, *case)[0] for case in zip(ideals, lasts, strict=True)])
    plans = solve_in_fixed_point(solver_for(problem, REACH), ideals, lasts)
    assert np.abs(plans[:, 1] - best).max() < 0.002
    assert LEVELS[0] - 1e-4 <= plans.min() <= plans.max() <= LEVELS[1] + 1e-4
    assert MOVES[0] - 1e-4 <= np.diff(plans).min() <= np.diff(plans).max() <= MOVES[1] + 1e-4
    # The cases are hard enough: merely clipping the ideal level would fail them.
    clipped = np.clip(np.clip(ideals[:, 0], lasts + MOVES[0], lasts + MOVES[1]), *LEVELS)
    assert count == 1 or np.abs(clipped - best).max() > 0.5


def test_the_hard_cases_have_the_answers_that_they_claim():
    problem = programme(5, 0.8, 0.1)
    ideals, lasts, best = hard_cases(problem, REACH, 200)
    assert np.abs(ideals).max() <= REACH
    solutions = np.array([optimum(problem, ideal, last) for ideal, last in zip(ideals, lasts, strict=True)])
    assert solutions == pytest.approx(best, abs=1e-6)
    assert Solver(problem, REACH, 1).worst_gap() > 0.05


def test_a_programme_that_fixed_point_cannot_solve_is_refused():
    with pytest.raises(DesignError, match="from the optimum"):
        solver_for(programme(2, 0.7, 1), 1e8)
