"""A campaign's verdict and summary: a pure function of its runs' results."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.analysis.verdict import combine
from hil.core.result import GRAVEST_FIRST, Check, Result, Verdict, worst_verdict
from hil.rigfile.load import RigFile
from hil.rigfile.schema.requirements import MetricLimitSection, RequirementSection
from hil.rigfile.setup import CaseSetup
from hil.workflows.campaign.box import unaffected_cases
from hil.workflows.campaign.schedule import Run, Schedule
from hil.workflows.campaign.statistics import CONFIDENCE, Spread, effects, factors_of, lower_bound, spread_of
from hil.workflows.stored_run import case_prefix, stated_requirements

# The verdict names this many of the runs that did not pass, the worst first.
_MOST_PROBLEMS = 5


@dataclass(frozen=True)
class JudgedRun:
    """A run, and its result over all cases."""

    run: Run
    result: Result

    @property
    def main_problem(self) -> str:
        """The first problem of its gravest case."""
        cases = self.result.cases
        gravest = {name: case for name, case in cases.items() if case.verdict == self.result.verdict}
        for name, case in gravest.items():
            return f"case {name}: {''.join(case.problems[:1])}"
        return "".join(self.result.problems[:1])

    def of_case(self, name: str) -> JudgedRun:
        """Return the same run with the result of one case."""
        return JudgedRun(self.run, self.result.cases.get(name, self.result))


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The `campaign` table of `result.json`. With several cases, each requirement and metric is `CASE/NAME`."""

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


def summarise(rig_file: RigFile, schedule: Schedule, runs: Sequence[JudgedRun]) -> tuple[Result, Summary]:
    """Judge a campaign. Its result gives each requirement by its worst run, and `metrics` has those same values."""
    setups = rig_file.setups()
    cases = {}
    worst_runs: dict[str, int] = {}
    for setup in setups:
        cases[setup.name], worst_of_case = _summarise_case(setup, [judged.of_case(setup.name) for judged in runs])
        prefix = case_prefix(setup.name, rig_file.case_names)
        worst_runs |= {prefix + name: number for name, number in worst_of_case.items()}
    ranked = _worst_first([requirement for setup in setups for requirement in stated_requirements(setup)], runs)
    result = replace(combine(cases), problems=_problems(ranked), notes=_notes(rig_file, schedule))

    counts = Counter(judged.result.verdict for judged in runs)
    points_passed = len(schedule.points) - len({judged.run.point for judged in runs if not judged.result.passed})
    spread, drivers = _statistics(schedule, runs)
    return result, Summary(
        runs=len(runs),
        passed=counts["pass"],
        failed=counts["fail"],
        errors=counts["error"],
        pass_rate=counts["pass"] / len(runs),
        points=len(schedule.points),
        points_passed=points_passed,
        pass_rate_lower=lower_bound(points_passed, len(schedule.points)),
        confidence=CONFIDENCE,
        corners=_corners_visited(schedule),
        corners_in_box=2 ** len(schedule.axes) if schedule.axes else 0,
        worst_run=ranked[0].run.number,
        worst_runs=worst_runs,
        spread=spread,
        drivers=drivers,
    )


def _summarise_case(setup: CaseSetup, runs: Sequence[JudgedRun]) -> tuple[Result, dict[str, int]]:
    """One case over all runs, and the number of the worst run for each of its requirements."""
    requirements = stated_requirements(setup)
    checks = []
    metrics = {}
    worst_runs = {}
    for position, requirement in enumerate(requirements):
        by_run = {judged.run.number: judged.result.requirements[position] for judged in runs}
        number, check = _worst_check(requirement, by_run)
        notes = (f"run {number}", _tally(found.verdict for found in by_run.values()), check.note)
        checks.append(replace(check, note="; ".join(filter(None, notes))))
        worst_runs[requirement.id] = number
        if isinstance(requirement, MetricLimitSection) and not requirement.window:
            metrics[check.metric] = check.value
    verdict = worst_verdict(judged.result.verdict for judged in runs)
    return Result(verdict, tuple(checks), metrics, _problems(_worst_first(requirements, runs))), worst_runs


def _worst_check(requirement: RequirementSection, by_run: dict[int, Check]) -> tuple[int, Check]:
    def rank(number: int) -> tuple[int, float]:
        return GRAVEST_FIRST.index(by_run[number].verdict), _headroom(requirement, by_run[number])

    worst = min(by_run, key=rank)
    return worst, by_run[worst]


def _worst_first(requirements: Sequence[RequirementSection], runs: Sequence[JudgedRun]) -> list[JudgedRun]:
    """Sort by verdict, then by the least headroom. Each counts in units of its spread, so that metrics compare."""
    scales = []
    for position in range(len(requirements)):
        values = (judged.result.requirements[position].value for judged in runs)
        finite = [value for value in values if value is not None and math.isfinite(value)]
        spread = max(finite) - min(finite) if finite else 0.0
        scales.append(spread or 1.0)

    def rank(judged: JudgedRun) -> tuple[int, list[float]]:
        each = zip(requirements, judged.result.requirements, scales, strict=True)
        headrooms = sorted(_headroom(requirement, check) / scale for requirement, check, scale in each)
        return GRAVEST_FIRST.index(judged.result.verdict), headrooms

    return sorted(runs, key=rank)


def _headroom(requirement: RequirementSection, check: Check) -> float:
    """How far a value is inside its nearest limit. What was not measured has none."""
    if check.value is None:
        return -math.inf
    if not isinstance(requirement, MetricLimitSection):
        # The value of a requirement over time counts its violations, and it may have none.
        return -check.value
    above = [check.value - limit for limit in (requirement.min, requirement.above) if limit is not None]
    below = [limit - check.value for limit in (requirement.max, requirement.below) if limit is not None]
    return min(above + below)


def _problems(ranked: Sequence[JudgedRun]) -> tuple[str, ...]:
    not_passed = [judged for judged in ranked if not judged.result.passed]
    if not not_passed:
        return ()
    tally = _tally(judged.result.verdict for judged in ranked)
    worst = (f"run {judged.run.number}: {judged.main_problem}" for judged in not_passed[:_MOST_PROBLEMS])
    return (f"of {len(ranked)} runs, {tally}", *worst)


def _tally(verdicts: Iterable[Verdict]) -> str:
    counts = Counter(verdicts)
    parts = {"failed": counts["fail"], "had no verdict": counts["error"]}
    return " and ".join(f"{count} {outcome}" for outcome, count in parts.items() if count)


def _notes(rig_file: RigFile, schedule: Schedule) -> tuple[str, ...]:
    return tuple(
        f"{axis.key} did not vary in these cases, which have their own: {', '.join(names)}."
        for axis in schedule.axes
        if (names := unaffected_cases(rig_file, axis))
    )


def _corners_visited(schedule: Schedule) -> int:
    def is_corner(values: tuple[float, ...]) -> bool:
        return all(value in (axis.low, axis.high) for axis, value in zip(schedule.axes, values, strict=True))

    return len({point.values for point in schedule.points if is_corner(point.values)}) if schedule.axes else 0


def _statistics(schedule: Schedule, runs: Sequence[JudgedRun]) -> tuple[dict[str, Spread], dict[str, dict[str, float]]]:
    factors = factors_of(schedule, [judged.run for judged in runs])
    spread = {}
    drivers = {}
    for name in dict.fromkeys(name for judged in runs for name in judged.result.metrics):
        values = np.array([judged.result.metrics.get(name) for judged in runs], float)
        is_finite = np.isfinite(values)
        if is_finite.any():
            spread[name] = spread_of(values[is_finite])
            drivers[name] = effects({key: column[is_finite] for key, column in factors.items()}, values[is_finite])
    return spread, drivers
