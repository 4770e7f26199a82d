"""Solving an MPC's quadratic programme in a kernel, by descent along runs of levels.

A step raises or lowers one run of neighbouring levels together, by the amount that lowers the cost
the most within the limits. Under limits on level and on rate, every allowed change of a plan is a
sum of such steps, each allowed by itself. So a plan that no run can improve is the optimum. A sweep
takes all n(n + 1)/2 runs. It needs no division, and the plan keeps to the limits throughout.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware.design.qp import Programme, hard_cases
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.expression import Value, View
from firmware.kernel.program import to_words

TOLERANCE = 1e-4
"""Of the actuator's range: how near the first level must come to the optimum."""
CASES = 1000
_SWEEPS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70, 100, 150)
_SPARE = 1.25


@dataclass(frozen=True)
class Solver:
    programme: Programme
    reach: float
    """The most that a level of the ideal plan can be."""
    sweeps: int

    def write(self, k: KernelBuilder, ideal: View, last: Value) -> View:
        """The plan: the last level, then the levels to come."""
        hessian, n = self.programme.hessian, len(self.programme.hessian)
        levels, moves = np.array(self.programme.levels), np.array(self.programme.moves)
        runs = [(first, end) for first in range(1, n + 1) for end in range(n + 1, first, -1)]
        members = np.array([[first <= i < end for i in range(1, n + 1)] for first, end in runs], float)
        # With no limit in the way, a run's best step is slopes @ (ideal − plan).
        slopes = members @ hessian / np.einsum("ri,ij,rj->r", members, hessian, members)[:, None]
        # One scale for all, so that the sweeps only add and compare.
        peak = np.abs(slopes).sum(axis=1).max() * (self.reach + np.abs(levels).max()) + 2 * self.programme.span
        aims, plan = k.let("aims", slopes @ ideal, peak), k.scratch("plan", (n + 1,), peak)
        room = k.scratch("room", (n + 2, 2), peak)

        k.assign(plan[0], last)
        for i in range(1, n + 1):
            k.assign(room[0], plan[i - 1] + moves)
            start = k.clamp("start", k.let("start", ideal[i - 1], peak), room[0, 0], room[0, 1])
            k.assign(plan[i], k.clamp("start", start, *levels))
        with k.repeat(self.sweeps):
            for run, (first, end) in enumerate(runs):
                name, size = f"step_{first}_to_{end - 1}", end - first
                k.assign(room[:size], levels - plan[first:end, None])
                k.assign(room[size], moves - plan[first] + plan[first - 1])
                if followed := end <= n:
                    k.assign(room[size + 1], plan[end] - plan[end - 1] - moves[::-1])
                step = k.let(name, aims[run] - slopes[run] @ plan[1:], peak)
                for limit in range(size + 1 + followed):
                    step = k.clamp(name, step, room[limit, 0], room[limit, 1])
                k.assign(plan[first:end], plan[first:end] + step)
        return plan

    def worst_gap(self) -> float:
        """Between the first level, as found in integers, and the optimum, over the hard cases."""
        ideals, lasts, best = hard_cases(self.programme, self.reach, CASES)
        k = KernelBuilder("solver")
        ideal = k.scratch("ideal", (ideals.shape[1],), self.reach)
        for i in range(ideals.shape[1]):
            k.assign(ideal[i], k.input(f"ideal_{i}", self.reach))
        k.output("first", self.write(k, ideal, k.input("last", self.reach))[1])
        kernel = k.build()
        words, _ = IntegerEvaluator(kernel).run(to_words(np.column_stack([ideals, lasts]), ideal.variable.frac))
        return float(np.abs(words[:, 0] * kernel.outputs[0].resolution - best[:, 0]).max())


def solver_for(programme: Programme, reach: float) -> Solver:
    """With a quarter more sweeps than every hard case needs. Raises `DesignError` if no count will do."""
    reach, gap = max(reach, 2 * programme.span), math.inf
    for sweeps in _SWEEPS:
        if (gap := Solver(programme, reach, sweeps).worst_gap()) <= TOLERANCE * programme.span:
            return Solver(programme, reach, math.ceil(_SPARE * sweeps))
    raise DesignError(
        f"controller: after {_SWEEPS[-1]} sweeps in fixed point, the MPC's move is still {gap:.2g} from the optimum. "
        "Raise move_weight, shorten control_horizon, or narrow the sensors' ranges"
    )
