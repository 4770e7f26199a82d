"""Running the unmodified firmware, and then each mutant, through the same cases."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from firmware.errors import DesignError
from hil.analysis.metrics.device import IMAGE_COSTS
from hil.analysis.verdict import combine, judge
from hil.core.errors import InputError
from hil.core.requirements import MetricLimit, Requirement
from hil.core.result import Result
from hil.rigfile.load import RigFile
from hil.workflows.execute import execute_one_of_many
from hil.workflows.mutate.changes import has_same_trace, largest_change
from hil.workflows.mutate.mutants import Mutant, mutants
from hil.workflows.plan import CasePlan, plan_run
from targets.errors import TargetError
from targets.launch import MODEL
from targets.links.buses import is_url

# No requirement on a metric that begins so may catch a mutant.
_NOT_OF_BEHAVIOUR = (
    # These need our reference, which a third party's controller does not have.
    "firmware.mismatches",
    "firmware.float_error",
    # These would measure the code that plants the defect, or this computer's load.
    *IMAGE_COSTS,
    "latency.",
    "link.",
    "rig.",
)

# A mutant's stability and margin tests may take this many times the ticks of the whole unmodified run, and a few more.
_BUDGET_FACTOR = 10
_LEAST_BUDGET_TICKS = 100


class Outcome(StrEnum):
    """What became of a mutant. Over several cases, the first of these that applies to any case counts."""

    CAUGHT = "caught"
    NO_VERDICT = "no verdict"
    MISSED = "missed"
    SLIGHT = "slight"
    DORMANT = "dormant"
    NOT_APPLICABLE = "not applicable"


@dataclass(frozen=True)
class Finding:
    """One mutant, tried."""

    name: str
    defect: str
    outcome: Outcome
    caught_by: tuple[str, ...] = ()
    """The ids of the requirements that it breaks. With several cases each is `CASE/ID`."""
    reason: str = ""
    is_unstable: bool = False


@dataclass(frozen=True)
class UnmodifiedCase:
    """One case, run on the unmodified firmware as it will be on each mutant."""

    plan: CasePlan
    result: Result
    ticks: int
    """Of the scenario and the tests after it."""
    device_description: str


@dataclass(frozen=True)
class UnmodifiedRun:
    """Every case that could catch a mutant, run on the unmodified firmware."""

    cases: tuple[UnmodifiedCase, ...]
    left_out: tuple[str, ...]
    """The ids of the requirements that are not on behaviour."""
    cases_left_out: tuple[str, ...]
    """Those that have no other requirement."""

    @property
    def result(self) -> Result:
        """The results of its cases, joined."""
        return combine({case.plan.case.name: case.result for case in self.cases})


def run_unmodified(rig_file: RigFile, target: str, seed: int) -> UnmodifiedRun:
    """Run the firmware with no defect. Raise `InputError` if the rig has nothing to mutate, or to catch a mutant."""
    source = rig_file.source
    if target == MODEL or is_url(target):
        raise InputError(f"--target {target}: mutants are firmware that the rig builds and starts itself. Try host")
    if not all(setup.schema.has_firmware for setup in rig_file.setups()):
        raise InputError(f"{source}: has no [controller] or [estimator], so there is no firmware to put defects in")
    plans = plan_run(rig_file.with_overrides({"target.image": None}), target, seed)
    requirements = [requirement for plan in plans for requirement in plan.case.requirements]
    left_out = dict.fromkeys(requirement.id for requirement in requirements if not _is_on_behaviour(requirement))
    plans = [_judged_on_behaviour(plan) for plan in plans]
    if not any(plan.case.requirements for plan in plans):
        raise InputError(f"{source}: require: none is on the loop's behaviour, so none could catch a mutant")
    return UnmodifiedRun(
        cases=tuple(_run_unmodified_case(plan) for plan in plans if plan.case.requirements),
        left_out=tuple(left_out),
        cases_left_out=tuple(plan.case.name for plan in plans if not plan.case.requirements),
    )


def try_mutants(unmodified: UnmodifiedRun) -> Iterator[Finding]:
    """Run each mutant through every case. A case that overrides keys has mutants of its own firmware."""
    trials: dict[str, list[tuple[UnmodifiedCase, Mutant]]] = {}
    for case in unmodified.cases:
        assert case.plan.design is not None
        for mutant in mutants(case.plan.rig, case.plan.design):
            trials.setdefault(mutant.name, []).append((case, mutant))
    for pairs in trials.values():
        by_case = {case.plan.case.name: _try_in_case(case, mutant) for case, mutant in pairs}
        yield _over_all_cases(by_case) if len(unmodified.cases) > 1 else next(iter(by_case.values()))


def _is_on_behaviour(requirement: Requirement) -> bool:
    return not (isinstance(requirement, MetricLimit) and requirement.metric.startswith(_NOT_OF_BEHAVIOUR))


def _judged_on_behaviour(plan: CasePlan) -> CasePlan:
    case = replace(plan.case, requirements=tuple(filter(_is_on_behaviour, plan.case.requirements)))
    # An image that a case names for itself would run in place of every mutant.
    return replace(plan, case=case, options=replace(plan.options, image=None), checks_reference=False)


def _run_unmodified_case(plan: CasePlan) -> UnmodifiedCase:
    record = execute_one_of_many(plan)
    ticks = max((segment.stop for segment in record.segments), default=0)
    return UnmodifiedCase(plan, judge(plan.rig, plan.case, record), ticks, record.device.description)


def _try_in_case(unmodified: UnmodifiedCase, mutant: Mutant) -> Finding:
    def finding(outcome: Outcome, reason: str) -> Finding:
        return Finding(mutant.name, mutant.defect, outcome, reason=reason)

    if mutant.kernel is None:
        return finding(Outcome.NOT_APPLICABLE, "this firmware has no such part")
    plan = replace(_with_tick_budget(unmodified), program=mutant.kernel)
    try:
        result = judge(plan.rig, plan.case, execute_one_of_many(plan))
    except (TargetError, DesignError, InputError) as error:
        return finding(Outcome.NO_VERDICT, str(error))

    if result.verdict == "fail":
        return replace(
            finding(Outcome.CAUGHT, result.problems[0]),
            caught_by=tuple(check.id for check in result.requirements if check.verdict == "fail"),
            is_unstable="loop is unstable" in result.problems[0],
        )
    if result.verdict == "error":
        return finding(Outcome.NO_VERDICT, result.problems[0])
    change = largest_change(plan.rig, unmodified.result, result)
    if change.is_material:
        return finding(Outcome.MISSED, change.text)
    if has_same_trace(unmodified.result, result):
        return finding(Outcome.DORMANT, mutant.why_dormant)
    return finding(Outcome.SLIGHT, change.text)


def _with_tick_budget(unmodified: UnmodifiedCase) -> CasePlan:
    """A broken loop may never settle, and waiting for it would take most of the time."""
    rig = unmodified.plan.rig
    max_ticks = min(rig.margins.max_ticks, _BUDGET_FACTOR * unmodified.ticks + _LEAST_BUDGET_TICKS)
    return replace(unmodified.plan, rig=replace(rig, margins=replace(rig.margins, max_ticks=max_ticks)))


def _over_all_cases(by_case: Mapping[str, Finding]) -> Finding:
    """A mutant is caught if any case fails."""
    case, deciding = min(by_case.items(), key=lambda item: list(Outcome).index(item[1].outcome))
    holds_for_all = deciding.outcome in (Outcome.DORMANT, Outcome.NOT_APPLICABLE)
    return replace(
        deciding,
        caught_by=tuple(f"{name}/{broken}" for name, finding in by_case.items() for broken in finding.caught_by),
        reason=deciding.reason if holds_for_all else f"{case}: {deciding.reason}",
        is_unstable=any(finding.is_unstable for finding in by_case.values()),
    )
