"""`hil compare`: several designs, each run on the target through the same scenarios and with the same noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hil.analysis.examination import Examination
from hil.analysis.metrics import tracking
from hil.analysis.verdict import judge_examined
from hil.core.errors import InputError
from hil.core.progress import Progress
from hil.core.record import Record
from hil.core.result import GRAVEST_FIRST, Result
from hil.core.rig import Rig
from hil.report.comparison import ERROR_FIGURE, ComparedRun
from hil.rigfile.document import parse_overrides
from hil.rigfile.load import RigFile
from hil.rigfile.schema.comparison import Contender, Variant
from hil.workflows.execute import execute_one_of_many
from hil.workflows.plan import CasePlan, plan_case

_OWN_SCENARIO = Variant(name="The rig's scenario")


@dataclass(frozen=True)
class PlannedRun:
    """One design in one scenario, checked and ready to run."""

    scenario: str
    """Its title. A rig with `[cases]` has each scenario once for each of them."""
    contender: Contender
    plan: CasePlan


def plan_comparison(rig_file: RigFile, target: str | None, seed: int) -> list[PlannedRun]:
    """Plan every run, scenario by scenario. Raise `InputError` before any starts if one is wrong."""
    comparison = rig_file.schema.compare
    if not comparison.case:
        raise InputError(
            f"{rig_file.source}: compare.case: is missing. Give each controller a [[compare.case]], "
            'with a name and set = ["KEY=VALUE"], as digester-kappa does'
        )
    planned = []
    for scenario in comparison.scenario or [_OWN_SCENARIO]:
        for case_name in rig_file.case_names:
            title = _title(scenario, case_name)
            for contender in comparison.case:
                try:
                    plan = _plan(rig_file, [*scenario.set, *contender.set], case_name, target, seed)
                except InputError as error:
                    raise InputError(f"{error}\nThat is in the case {contender.name!r}, scenario {title!r}.") from error
                planned.append(PlannedRun(title, contender, plan))
    return planned


def run_comparison(planned: Sequence[PlannedRun], progress: Progress) -> list[ComparedRun]:
    """Run and measure each in turn."""
    runs = []
    for number, entry in enumerate(planned, 1):
        contender = entry.contender
        plan = entry.plan
        progress.say(f"Run {number} of {len(planned)}. {entry.scenario}: {contender.name}.")
        record = execute_one_of_many(plan, progress)
        result = measure(plan, record)
        runs.append(ComparedRun(entry.scenario, contender.name, contender.published, plan.rig, record, result))
    return runs


def exit_status(runs: Sequence[ComparedRun]) -> int:
    """Return the status of the worst run. One can fail with no limit set, as by differing from its reference."""
    return min((run.result for run in runs), key=lambda result: GRAVEST_FIRST.index(result.verdict)).status


def _title(scenario: Variant, case_name: str) -> str:
    if not case_name:
        return scenario.name
    return case_name if scenario is _OWN_SCENARIO else f"{scenario.name}, {case_name}"


def _plan(rig_file: RigFile, assignments: Sequence[str], case_name: str, target: str | None, seed: int) -> CasePlan:
    """The rig's requirements are left out, since they may name metrics that another design does not have."""
    overrides = parse_overrides(assignments) | {"require": None}
    if case_name:
        overrides[f"cases.{case_name}.require"] = None
    plan = plan_case(rig_file.with_overrides(overrides).setup(case_name), target, seed, needs_requirements=False)
    if not _error_metrics(plan.rig):
        raise InputError(f"{rig_file.source}: has no loop with a set point, so there is no error to compare")
    return replace(plan, case=replace(plan.case, requirements=(), tests_stability=False))


def _error_metrics(rig: Rig) -> list[str]:
    return [tracking.prefixes(rig, loop)[0] + ERROR_FIGURE for loop in rig.loops if loop.setpoint]


def measure(plan: CasePlan, record: Record) -> Result:
    """Measure one run. It passes if nothing went wrong with it, and each loop's mean error is known.

    That error is a fact of the scenario even where a loop never answers its step, as under no control at all.
    """
    examination = Examination(plan.rig, plan.case, record)
    result = judge_examined(examination)
    if result.problems:
        return result
    errors = {name: examination.measurements[name] for name in _error_metrics(plan.rig)}
    problems = tuple(f"{name}: {error.untested}" for name, error in errors.items() if error.value is None)
    metrics = result.metrics | {name: error.value for name, error in errors.items()}
    return replace(result, verdict="error" if problems else "pass", metrics=metrics, problems=problems)
