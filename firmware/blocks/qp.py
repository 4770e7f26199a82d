"""Solving an MPC's quadratic programme in a kernel, by descent along runs of levels.

A step raises or lowers one run of neighbouring levels together, by the amount that lowers the cost
the most within the limits. Under limits on level and on rate, every allowed change of a plan is a
sum of such steps, each allowed by itself. So a plan that no run can improve is the optimum. A sweep
takes all n(n + 1)/2 runs. It needs no division, and the plan keeps to the limits throughout.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware.design.qp import Programme, hard_cases
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.expression import Value, View
from firmware.kernel.program import to_words

# The first level must come this near to the optimum, as a fraction of the actuator's span.
TOLERANCE = 1e-4
# The number of hard cases that a solver must get right before it is used.
CASES = 1000
# The numbers of sweeps to try. Each is about 1.5 times the last, so that few trials come near the least that will do.
_SWEEP_COUNTS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70, 100, 150)
# A quarter more sweeps than the hard cases need, for cases that are harder still.
_SWEEP_SAFETY_FACTOR = 1.25


class _Run(NamedTuple):
    """The neighbouring levels plan[first:end], which one step moves together."""

    first: int
    end: int


@dataclass(frozen=True)
class Solver:
    """A solver that takes a fixed number of sweeps, and so a fixed time."""

    programme: Programme
    reach: float
    """The largest magnitude of a level in the ideal plan."""
    sweeps: int

    def write(self, k: KernelBuilder, ideal: View, last: Value) -> View:
        """Add the solver's operations to a kernel.

        Args:
            k: The kernel being built.
            ideal: The unconstrained plan.
            last: The level that was sent last.

        Returns:
            The plan: the last level, then the levels to come.
        """
        hessian = self.programme.hessian
        n = len(hessian)
        level_limits = np.array(self.programme.levels)
        move_limits = np.array(self.programme.moves)
        runs = [_Run(first, end) for first in range(1, n + 1) for end in range(n + 1, first, -1)]
        is_in_run = np.array([[run.first <= i < run.end for i in range(1, n + 1)] for run in runs], float)
        curvatures = np.einsum("ri,ij,rj->r", is_in_run, hessian, is_in_run)
        # With no limit in the way, a run's best step is step_gains @ (ideal − plan).
        step_gains = is_in_run @ hessian / curvatures[:, None]

        # One scale for all, so that the sweeps only add and compare.
        largest_step = np.abs(step_gains).sum(axis=1).max() * (self.reach + np.abs(level_limits).max())
        peak = largest_step + 2 * self.programme.span
        k.stage(
            f"Solve the quadratic programme, in {self.sweeps} sweeps",
            "minimise (plan - ideal)' H (plan - ideal), within the limits on level and on rate",
            "Each step moves one run of neighbouring levels by the best amount that the limits allow.",
        )
        steps_from_ideal = k.let("aims", step_gains @ ideal, peak)
        plan = k.scratch("plan", (n + 1,), peak)
        # Each row is the lowest and the highest step that one limit allows.
        headroom = k.scratch("room", (n + 2, 2), peak)

        # Start from the ideal plan, with each level limited in turn.
        k.assign(plan[0], last)
        for i in range(1, n + 1):
            k.assign(headroom[0], plan[i - 1] + move_limits)
            ideal_level = k.let("start", ideal[i - 1], peak)
            rate_limited = k.clamp("start", ideal_level, headroom[0, 0], headroom[0, 1])
            k.assign(plan[i], k.clamp("start", rate_limited, *level_limits))

        with k.repeat(self.sweeps):
            for number, (first, end) in enumerate(runs):
                # A step is limited by each level in the run, by the move into it, and by any move out of it.
                length = end - first
                k.assign(headroom[:length], level_limits - plan[first:end, None])
                k.assign(headroom[length], move_limits - plan[first] + plan[first - 1])
                limit_count = length + 1
                if end <= n:
                    k.assign(headroom[limit_count], plan[end] - plan[end - 1] - move_limits[::-1])
                    limit_count += 1
                name = f"step_{first}_to_{end - 1}"
                step = k.let(name, steps_from_ideal[number] - step_gains[number] @ plan[1:], peak)
                for limit in range(limit_count):
                    step = k.clamp(name, step, headroom[limit, 0], headroom[limit, 1])
                k.assign(plan[first:end], plan[first:end] + step)
        return plan

    def worst_gap(self) -> float:
        """Solve the hard cases in fixed point, and return the first level's largest distance from the optimum."""
        cases = hard_cases(self.programme, self.reach, CASES)
        n = len(self.programme.hessian)
        k = KernelBuilder("solver")
        ideal = k.scratch("ideal", (n,), self.reach)
        for i in range(n):
            k.assign(ideal[i], k.input(f"ideal_{i}", self.reach))
        plan = self.write(k, ideal, k.input("last", self.reach))
        first_level = k.output("first", plan[1])

        inputs = to_words(np.column_stack([cases.ideal_plans, cases.last_levels]), ideal.variable.frac)
        outputs, _ = IntegerEvaluator(k.build()).run(inputs)
        first_levels = outputs[:, 0] * first_level.variable.resolution
        return float(np.abs(first_levels - cases.optimal_plans[:, 0]).max())


def solver_for(programme: Programme, reach: float) -> Solver:
    """Choose a solver with enough sweeps for every hard case, and some to spare.

    Args:
        programme: The cost and the limits.
        reach: The largest magnitude of a level in the ideal plan.

    Raises:
        DesignError: If no number of sweeps comes within `TOLERANCE`.
    """
    reach = max(reach, 2 * programme.span)
    gap = math.inf
    for sweeps in _SWEEP_COUNTS:
        gap = Solver(programme, reach, sweeps).worst_gap()
        if gap <= TOLERANCE * programme.span:
            return Solver(programme, reach, math.ceil(_SWEEP_SAFETY_FACTOR * sweeps))
    raise DesignError(
        f"controller: after {_SWEEP_COUNTS[-1]} sweeps in fixed point, "
        f"the MPC's move is still {gap:.2g} from the optimum. "
        "Raise move_weight, shorten control_horizon, or narrow the sensors' ranges"
    )
