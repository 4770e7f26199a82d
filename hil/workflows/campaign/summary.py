"""A campaign's verdict and statistics: a pure function of its runs' results."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from hil.core.result import Check, Result, Verdict
from hil.rigfile.rig import Requirement, Rig
from hil.workflows.campaign.cases import Case, Schedule

CONFIDENCE = 0.95
_STANDARD_ERRORS, _LEAST_EFFECT = 3.0, 0.05
"""An effect is named when it is this many standard errors, and this share of the metric's spread."""
_SPARE_RUNS = 3
"""Beyond the terms of a fit, to tell its scatter by."""
_GRAVITY = {"fail": 0, "error": 1, "pass": 2}
_PROBLEMS_SHOWN = 5

Run = tuple[Case, Result]


@dataclass(frozen=True)
class Spread:
    runs: int
    """That gave a finite value."""
    min: float
    p05: float
    median: float
    p95: float
    max: float


@dataclass(frozen=True)
class Summary:
    """The `campaign` table of `result.json`."""

    runs: int
    passed: int
    failed: int
    errors: int
    pass_rate: float
    points: int
    points_passed: int
    """In every run: with each set of faults, on each target."""
    pass_rate_lower: float
    """A bound on the share of points that pass. The runs at one point are no independent trials."""
    confidence: float
    corners: int
    corners_in_box: int
    worst_run: int
    worst_runs: dict[str, int]
    """For each requirement."""
    spread: dict[str, Spread]
    drivers: dict[str, dict[str, float]]
    """For each metric, its change across each parameter's range or with each fault and target, largest first."""


def lower_bound(passed: int, trials: int) -> float:
    """Clopper and Pearson's exact bound, one-sided."""
    return float(stats.beta.ppf(1 - CONFIDENCE, passed, trials - passed + 1)) if passed else 0.0


def summarise(rig: Rig, schedule: Schedule, runs: Sequence[Run]) -> tuple[Result, Summary]:
    """Each requirement is given by its worst run. `metrics` has those same values."""
    checks, worst_runs, scales = [], {}, []
    for position, requirement in enumerate(rig.require):
        judged = [(case, result.requirements[position]) for case, result in runs]
        case, check = min(judged, key=lambda run: (_GRAVITY[run[1].verdict], _slack(requirement, run[1])))
        tally = _tally(Counter(check.verdict for _, check in judged))
        checks.append(replace(check, note="; ".join(filter(None, (f"run {case.number}", tally, check.note)))))
        worst_runs[requirement.id] = case.number
        values = [c.value for _, c in judged if c.value is not None and math.isfinite(c.value)]
        scales.append(max(values) - min(values) if values else 0.0)

    def badness(run: Run) -> tuple[int, list[float]]:
        """Room to a limit counts in units of that requirement's spread, so that unlike metrics compare."""
        each = zip(rig.require, run[1].requirements, scales, strict=True)
        return _GRAVITY[run[1].verdict], sorted(_slack(r, check) / (scale or 1) for r, check, scale in each)

    ranked, counts = sorted(runs, key=badness), Counter(result.verdict for _, result in runs)
    verdict = ranked[0][1].verdict
    problems = [f"run {case.number}: {'; '.join(r.problems[:1])}" for case, r in ranked if not r.passed]
    problems = [f"of {len(runs)} runs, {_tally(counts)}", *problems[:_PROBLEMS_SHOWN]] if problems else []
    metrics = {c.metric: c.value for c, r in zip(checks, rig.require, strict=True) if not r.window}

    points_passed = len(schedule.points) - len({case.point for case, result in runs if not result.passed})
    ends = [(axis.low, axis.high) for axis in schedule.axes]
    corners = {p.values for p in schedule.points if all(v in pair for v, pair in zip(p.values, ends, strict=True))}
    spread, drivers = _statistics(schedule, runs)
    summary = Summary(
        runs=len(runs),
        passed=counts["pass"],
        failed=counts["fail"],
        errors=counts["error"],
        pass_rate=counts["pass"] / len(runs),
        points=len(schedule.points),
        points_passed=points_passed,
        pass_rate_lower=lower_bound(points_passed, len(schedule.points)),
        confidence=CONFIDENCE,
        corners=len(corners) if ends else 0,
        corners_in_box=2 ** len(ends) if ends else 0,
        worst_run=ranked[0][0].number,
        worst_runs=worst_runs,
        spread=spread,
        drivers=drivers,
    )
    return Result(verdict, tuple(checks), metrics, tuple(problems)), summary


def _tally(counts: Counter[Verdict]) -> str:
    parts = ((counts["fail"], "failed"), (counts["error"], "had no verdict"))
    return " and ".join(f"{count} {what}" for count, what in parts if count)


def _slack(requirement: Requirement, check: Check) -> float:
    """How far inside its nearest limit. What was not measured has none."""
    if check.value is None:
        return -math.inf
    sides = ((1, requirement.min), (1, requirement.above), (-1, requirement.max), (-1, requirement.below))
    return min(sign * (check.value - limit) for sign, limit in sides if limit is not None)


def _statistics(schedule: Schedule, runs: Sequence[Run]) -> tuple[dict[str, Spread], dict[str, dict[str, float]]]:
    factors = {
        axis.key: [(case.point.values[n] - axis.low) / (axis.high - axis.low) for case, _ in runs]
        for n, axis in enumerate(schedule.axes)
    }
    pairs = list(itertools.combinations(factors.items(), 2))
    if len(schedule.points) >= len(factors) + len(pairs) + 2 * _SPARE_RUNS:
        # 1 where both are at the same end and 0 where they are at opposite ends.
        factors |= {
            f"{one} with {other}": [(1 + (2 * a - 1) * (2 * b - 1)) / 2 for a, b in zip(left, right, strict=True)]
            for (one, left), (other, right) in pairs
        }
    for labels in ([case.faults for case, _ in runs], [f"target {case.target}" for case, _ in runs]):
        factors |= {level: [float(label == level) for label in labels] for level in list(dict.fromkeys(labels))[1:]}
    spread, drivers = {}, {}
    for name in dict.fromkeys(name for _, result in runs for name in result.metrics):
        values = np.array([result.metrics.get(name) for _, result in runs], float)
        if (finite := np.isfinite(values)).any():
            spread[name] = Spread(int(finite.sum()), *np.percentile(values[finite], [0, 5, 50, 95, 100]).tolist())
            drivers[name] = effects({key: np.array(column)[finite] for key, column in factors.items()}, values[finite])
    return spread, drivers


def effects(factors: dict[str, np.ndarray], values: np.ndarray) -> dict[str, float]:
    """A linear fit, on factors that run from 0 to 1. Gives the slopes that stand out from the scatter."""
    varied = {name: column for name, column in factors.items() if np.ptp(column)}
    X = np.column_stack([np.ones(len(values)), *varied.values()])
    spare, spread = len(values) - X.shape[1], float(np.ptp(values))
    if spare < _SPARE_RUNS or spread <= 1e-9 * np.abs(values).max() or np.linalg.matrix_rank(X) < X.shape[1]:
        return {}
    inverse = np.linalg.inv(X.T @ X)
    slopes = inverse @ X.T @ values
    errors = np.sqrt(np.diag(inverse) * np.sum((values - X @ slopes) ** 2) / spare)
    # With few runs the scatter itself is uncertain, which Student's distribution allows for.
    least = np.maximum(stats.t.ppf(stats.norm.cdf(_STANDARD_ERRORS), spare) * errors, _LEAST_EFFECT * spread)
    named = [(name, float(s)) for name, s, floor in zip(varied, slopes[1:], least[1:], strict=True) if abs(s) > floor]
    return dict(sorted(named, key=lambda effect: -abs(effect[1])))
