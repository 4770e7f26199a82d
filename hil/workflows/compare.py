"""Several controllers, each run on the target through the same scenarios, with the same noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hil.analysis.verdict import judge
from hil.bench.stimulus import scenario_stimulus
from hil.core.errors import FAIL, NOT_DONE, PASS, InputError
from hil.core.progress import Progress
from hil.core.record import COMMAND, Record
from hil.core.result import Result
from hil.rigfile.comparison import Case, Variant
from hil.rigfile.load import build_rig, parse_overrides
from hil.rigfile.rig import Rig
from hil.workflows.execute import Plan, execute_whole, plan

ERROR = "tracking.mean_abs_error"
_ONLY_MEASURED = {"require": [{"id": "tracking", "metric": ERROR, "min": 0}]}
"""A comparison has no limits. A run can still fail: by firmware that differs from its reference, say."""


@dataclass(frozen=True)
class Entry:
    """One case in one scenario, checked."""

    case: Case
    scenario: Variant
    plan: Plan


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    record: Record
    result: Result

    @property
    def largest_move(self) -> float | None:
        commands = self.record.columns[COMMAND]
        return float(np.abs(np.diff(commands)).max()) if self.result.passed else None


def plan_comparison(rig: Rig, target: str | None, seed: int) -> list[Entry]:
    """Every run is checked before the first one starts."""
    if not rig.compare.case:
        raise InputError(
            f"{rig.origin.source}: compare.case: is missing. Give each controller a [[compare.case]], "
            'with a name and set = ["KEY=VALUE"], as digester-kappa does'
        )
    entries = []
    for scenario in rig.compare.scenario or [Variant(name="The rig's scenario")]:
        for case in rig.compare.case:
            try:
                varied = build_rig(rig.origin, parse_overrides([*scenario.set, *case.set]) | _ONLY_MEASURED)
                planned = plan(varied, target, seed)
            except InputError as error:
                raise InputError(f"{error}\nThat is in the case {case.name!r}, scenario {scenario.name!r}.") from error
            # As a playback, the scenario has no stability test after it.
            entries.append(
                Entry(case, scenario, replace(planned, playback=scenario_stimulus(varied, planned.wiring, seed)))
            )
    return entries


def run_comparison(entries: list[Entry], progress: Progress) -> list[Outcome]:
    outcomes = []
    for number, entry in enumerate(entries, 1):
        progress.say(f"Run {number} of {len(entries)}. {entry.scenario.name}: {entry.case.name}.")
        record = execute_whole(entry.plan, progress)
        outcomes.append(Outcome(entry, record, judge(entry.plan.rig, record)))
    return outcomes


def problems(outcomes: list[Outcome]) -> list[str]:
    return [
        f"{o.entry.scenario.name}: {o.entry.case.name}: {problem}" for o in outcomes for problem in o.result.problems
    ]


def status(outcomes: list[Outcome]) -> int:
    statuses = {outcome.result.status for outcome in outcomes}
    return FAIL if FAIL in statuses else NOT_DONE if NOT_DONE in statuses else PASS
