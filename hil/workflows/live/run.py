"""Running with a live view: the rig file's cases, or a manual run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from hil.bench.manual import ManualPlantIO
from hil.bench.stimulus import scenario_stimulus
from hil.core.case import Case, FaultKind, Waveform
from hil.core.orders import Script
from hil.core.progress import Progress
from hil.core.record import INTERRUPTED, Record
from hil.core.requirements import Always, Response
from hil.core.result import Result
from hil.rigfile.cases import drivable_signals, signals_open_to
from hil.rigfile.load import RigFile
from hil.storage import folder as files
from hil.workflows.execute import execute
from hil.workflows.live.feed import LiveFeed, live_view
from hil.workflows.live.messages import Controls
from hil.workflows.live.orders import case_text
from hil.workflows.plan import CasePlan
from hil.workflows.run import run_plans
from targets.errors import TargetError

SAVED_CASE = "manual-case.toml"
_SAVED_NAME = "by-hand"

# A manual run that nobody stops ends after this many ticks.
_MANUAL_TICKS = 1_000_000

_NO_VERDICT = "a manual run gives no verdict"


def run_live(rig_file: RigFile, plans: Sequence[CasePlan], folder: Path, terminal: Progress) -> Result:
    """Run each case as `run_plans` does, with a live view."""
    with live_view(terminal) as feed:
        result = run_plans(rig_file, plans, folder, feed)
        feed.end_run(result.verdict)
    return result


def run_manually(rig_file: RigFile, plans: Sequence[CasePlan], folder: Path, terminal: Progress) -> Result:
    """Run by the page's orders until it is stopped. Write the trace, the orders as a case, and the verdict "error".

    Args:
        rig_file: As it is run.
        plans: The run starts from the settings and the first levels of the first.
        folder: One that has been claimed.
        terminal: Gets the page's address, and the run's progress.
    """
    with live_view(terminal) as feed:
        if name := plans[0].case.name:
            feed.say(f"It starts as the case {name} does. Choose another with --case.")
        return _run_by_orders(rig_file, plans[0], folder, feed)


def _run_by_orders(rig_file: RigFile, plan: CasePlan, folder: Path, feed: LiveFeed) -> Result:
    files.claim_folder(folder, [SAVED_CASE])
    files.write_as_run(folder, rig_file.document.text)
    controls = manual_controls(plan)
    plan = replace(plan, case=manual_case(plan), checks_reference=False, baselines={})
    feed.begin_case(plan.rig, plan.case, controls)
    feed.note(Script({name: waveform.steps for name, waveform in plan.case.stimuli.items()}))
    feed.say("This is a manual run, which gives no verdict. End it on the page, or with Ctrl-C.")
    record: Record | None = None
    try:
        with (folder / files.TRACE).open("w", encoding="utf-8") as trace:
            record = execute(plan, trace, feed, plant_io=partial(ManualPlantIO, operator=feed))
        ending = record.fatal_failure or record.abort_cause
    except (TargetError, KeyboardInterrupt) as error:
        ending = str(error)
    notes = []
    if record and record.scenario_ticks:
        text = case_text(_SAVED_NAME, controls, feed.script, record.scenario_ticks, record.sample_time_s)
        (folder / SAVED_CASE).write_text(text, "utf-8")
        notes.append(f"To repeat it as a test, add {folder / SAVED_CASE} to the rig file.")
    troubles = [cause for cause in ending.split("; ") if cause and not cause.startswith(INTERRUPTED)]
    result = Result("error", (), {}, (_NO_VERDICT, *troubles), tuple(notes))
    files.write_verdict(folder, rig_file.schema.name, result, {"rig": rig_file.schema.name})
    feed.end_case(record, None)
    feed.end_run(None)
    return result


def manual_controls(plan: CasePlan) -> Controls:
    """List what an engineer may change."""
    rig = plan.rig
    kinds = [kind for kind in FaultKind if not (kind.is_on_link or kind is FaultKind.RESET)]
    return Controls(
        signals={name: rig.signals[name] for name in drivable_signals(rig)},
        faults={
            name: tuple(kind for kind in kinds if name in signals_open_to(rig, kind))
            for name in (*rig.sensors, *rig.actuators)
        },
        overrides=plan.setup.section.set,
    )


def manual_case(plan: CasePlan) -> Case:
    """Keep a case's first levels, the faults that all cases share, and the conditions that need no scenario."""
    case = plan.case
    first_levels = scenario_stimulus(plan.rig, case, plan.seed).levels_at(0)
    conditions = [one for one in case.requirements if isinstance(one, Always | Response) and one.window_s is None]
    return replace(
        case,
        duration_s=_MANUAL_TICKS * case.sample_time_s,
        stimuli={name: Waveform(steps=((0.0, first_levels[name]),)) for name in case.stimuli},
        faults=case.faults[: len(plan.setup.schema.fault)],
        requirements=tuple(conditions),
        tests_stability=False,
    )
