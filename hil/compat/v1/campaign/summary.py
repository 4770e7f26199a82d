"""A campaign's verdict and counts: a pure function of its runs' results."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from scipy import stats

from hil.compat.v1.campaign.schedule import Run, Schedule
from hil.compat.v1.campaign.statistics import Spread, spread_and_drivers
from hil.compat.v1.result import Check, Result, Verdict
from hil.compat.v1.rig import Requirement, Rig

# Of the lower bound on the pass rate.
CONFIDENCE = 0.95
# The result lists the problems of this many of the worst runs.
PROBLEMS_SHOWN = 5
_WORST_FIRST = {"fail": 0, "error": 1, "pass": 2}

Outcomes = Sequence[tuple[Run, Result]]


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
    """A bound on the fraction of points that pass. The runs at one point are no independent trials."""
    confidence: float
    corners: int
    corners_in_box: int
    worst_run: int
    worst_runs: dict[str, int]
    """For each requirement."""
    spread: dict[str, Spread]
    drivers: dict[str, dict[str, float]]
    """For each metric, its change across each parameter's range or with each fault and target."""


def summarise(rig: Rig, schedule: Schedule, outcomes: Outcomes) -> tuple[Result, Summary]:
    """Combine the runs' results. Each requirement, and its metric, is given by its worst run."""
    checks = []
    worst_runs = {}
    metrics = {}
    for position, requirement in enumerate(rig.require):
        by_run = {run.number: result.requirements[position] for run, result in outcomes}
        worst_runs[requirement.id], check = _worst_check(requirement, by_run)
        checks.append(check)
        if not requirement.window:
            metrics[check.metric] = check.value

    ranked = _worst_first(rig, outcomes)
    worst_run, worst_result = ranked[0]
    not_passed = [(run, result) for run, result in ranked if result.verdict != "pass"]
    counts = Counter(result.verdict for _, result in outcomes)
    problems = [f"of {len(outcomes)} runs, {_tally(counts)}"] if not_passed else []
    problems += [f"run {run.number}: {''.join(result.problems[:1])}" for run, result in not_passed[:PROBLEMS_SHOWN]]

    points_passed = len(schedule.points) - len({run.point for run, _ in not_passed})
    spread, drivers = spread_and_drivers(schedule, outcomes)
    summary = Summary(
        runs=len(outcomes),
        passed=counts["pass"],
        failed=counts["fail"],
        errors=counts["error"],
        pass_rate=counts["pass"] / len(outcomes),
        points=len(schedule.points),
        points_passed=points_passed,
        pass_rate_lower=_lower_bound(points_passed, len(schedule.points)),
        confidence=CONFIDENCE,
        corners=_corners_visited(schedule) if schedule.axes else 0,
        corners_in_box=2 ** len(schedule.axes) if schedule.axes else 0,
        worst_run=worst_run.number,
        worst_runs=worst_runs,
        spread=spread,
        drivers=drivers,
    )
    return Result(worst_result.verdict, tuple(checks), metrics, tuple(problems)), summary


def _worst_check(requirement: Requirement, by_run: dict[int, Check]) -> tuple[int, Check]:
    """Find the run that did worst on a requirement. Give its number, and its check with a note that names it."""
    worst = min(by_run, key=lambda number: (_WORST_FIRST[by_run[number].verdict], _slack(requirement, by_run[number])))
    tally = _tally(Counter(check.verdict for check in by_run.values()))
    note = "; ".join(filter(None, (f"run {worst}", tally, by_run[worst].note)))
    return worst, replace(by_run[worst], note=note)


def _worst_first(rig: Rig, outcomes: Outcomes) -> Outcomes:
    """Sort by verdict, then by slack. Slack counts in units of a metric's spread, so that unlike metrics compare."""
    scales = []
    for position in range(len(rig.require)):
        values = [result.requirements[position].value for _, result in outcomes]
        finite = [value for value in values if value is not None and math.isfinite(value)]
        scales.append(max(finite) - min(finite) if finite else 0.0)

    def rank(result: Result) -> tuple[int, list[float]]:
        judged = zip(rig.require, result.requirements, scales, strict=True)
        slacks = sorted(_slack(requirement, check) / (scale or 1) for requirement, check, scale in judged)
        return _WORST_FIRST[result.verdict], slacks

    return sorted(outcomes, key=lambda outcome: rank(outcome[1]))


def _slack(requirement: Requirement, check: Check) -> float:
    """Measure how far a value is inside its nearest limit. What was not measured has no slack."""
    if check.value is None:
        return -math.inf
    over_lower = [check.value - limit for limit in (requirement.min, requirement.above) if limit is not None]
    under_upper = [limit - check.value for limit in (requirement.max, requirement.below) if limit is not None]
    return min(over_lower + under_upper)


def _tally(counts: Counter[Verdict]) -> str:
    parts = {"failed": counts["fail"], "had no verdict": counts["error"]}
    return " and ".join(f"{count} {what}" for what, count in parts.items() if count)


def _lower_bound(passed: int, trials: int) -> float:
    """Compute Clopper and Pearson's exact bound, one-sided."""
    return float(stats.beta.ppf(1 - CONFIDENCE, passed, trials - passed + 1)) if passed else 0.0


def _corners_visited(schedule: Schedule) -> int:
    def is_corner(values: tuple[float, ...]) -> bool:
        return all(value in (axis.low, axis.high) for axis, value in zip(schedule.axes, values, strict=True))

    return len({point.values for point in schedule.points if is_corner(point.values)})
