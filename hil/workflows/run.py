"""A whole run, from a rig file to a verdict and its files. The command and the pytest plugin both use it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hil.analysis.examination import Examination
from hil.analysis.verdict import combine, judge_examined, unmeasured
from hil.core.progress import Progress
from hil.core.record import INTERRUPTED
from hil.core.result import Result
from hil.rigfile.document import read_document
from hil.rigfile.load import RigFile, check_document
from hil.storage import folder as files
from hil.storage.record_file import save_record
from hil.workflows.execute import execute
from hil.workflows.plan import CasePlan, plan_run
from hil.workflows.stored_run import record_details
from targets.errors import TargetError


@dataclass(frozen=True)
class CaseRun:
    """One case, run and judged."""

    plan: CasePlan
    examination: Examination | None
    """It holds the record. None where the device could not be started."""
    result: Result

    @property
    def was_interrupted(self) -> bool:
        """Whether the user broke it off."""
        return any(problem.startswith(INTERRUPTED) for problem in self.result.problems)


def run(
    rig: str | os.PathLike[str],
    *,
    target: str | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    speed: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    plant: Any = None,
    controller: Any = None,
    case: str | None = None,
) -> Result:
    """Design, build, load, test and judge.

    Args:
        rig: A TOML file, or the name of a built-in rig.
        target: In place of the file's `target.device`.
        out: Where the results go. With none, no file is written.
        seed: For all noise and faults.
        speed: Run in real time, this many times as fast. By default, in lockstep.
        overrides: Values by their dotted keys, as `--set` gives them.
        plant: A python-control system, in place of the file's plant.
        controller: A python-control system, in place of the file's controller.
        case: The one case to run. By default, all of them.

    Returns:
        The result. A test that could not be done has the verdict "error".

    Raises:
        InputError: The input is wrong.
    """
    folder = None if out is None else files.claim_folder(Path(out))
    with files.explaining(folder):
        document = read_document(rig)
        if plant is not None or controller is not None:
            # python-control is slow to import.
            from hil.rigfile.objects import with_systems

            document = with_systems(document, plant=plant, controller=controller)
        rig_file = check_document(document.with_overrides(overrides or {})).only_cases([case] if case else [])
        result = run_plans(rig_file, plan_run(rig_file, target, seed, speed), folder, Progress())
    if any(problem.startswith(INTERRUPTED) for one in result.cases.values() or [result] for problem in one.problems):
        raise KeyboardInterrupt
    return result


def run_plans(rig_file: RigFile, plans: Sequence[CasePlan], folder: Path | None, progress: Progress) -> Result:
    """Run each case in turn, and write the results to a folder that has been claimed."""
    names = [plan.case.name for plan in plans]
    case_folders = files.claim_case_folders(folder, names) if folder else {}
    if folder:
        files.write_as_run(folder, rig_file.document.text)
    runs: list[CaseRun] = []
    for position, plan in enumerate(plans, 1):
        if runs and runs[-1].was_interrupted:
            runs.append(CaseRun(plan, None, unmeasured(plan.case, f"{INTERRUPTED} before this case")))
            continue
        if len(plans) > 1:
            progress.say(f"Case {position} of {len(plans)}: {plan.case.name}.")
        progress.begin_case(plan.rig, plan.case)
        done = run_and_judge(plan, case_folders.get(plan.case.name), progress)
        progress.end_case(done.examination.record if done.examination else None, done.result)
        runs.append(done)
    result = combine({one.plan.case.name: one.result for one in runs})
    return replace(result, report=_write_results(folder, rig_file, runs, result)) if folder else result


def run_and_judge(plan: CasePlan, folder: Path | None, progress: Progress) -> CaseRun:
    """Run one case and judge it. With a folder, write its trace as it runs, and then its record and its build."""
    try:
        with (folder / files.TRACE).open("w", encoding="utf-8") if folder else contextlib.nullcontext() as trace:
            record = execute(plan, trace, progress)
    except TargetError as error:
        return CaseRun(plan, None, unmeasured(plan.case, str(error)))
    except KeyboardInterrupt:
        return CaseRun(plan, None, unmeasured(plan.case, INTERRUPTED))
    if folder:
        from hil.workflows.evidence.build import build_files, write_build

        save_record(record, folder / files.RECORD)
        write_build(folder / files.BUILD, build_files([plan]))
    examination = Examination(plan.rig, plan.case, record)
    return CaseRun(plan, examination, judge_examined(examination))


def _write_results(folder: Path, rig_file: RigFile, runs: Sequence[CaseRun], result: Result) -> Path:
    """Return the report's path. The verdict is written last."""
    # Plotting is slow to import, and a run with no folder needs none.
    from hil.workflows.reporting import run_report

    (folder / files.REPORT).write_text(run_report(rig_file, runs, result), "utf-8")
    details = {"rig": rig_file.schema.name, "rig_sha256": rig_file.sha256, **_details(runs[0])}
    if rig_file.schema.cases:
        details["cases"] = {one.plan.case.name: {"verdict": one.result.verdict, **_details(one)} for one in runs}
    files.write_verdict(folder, rig_file.schema.name, result, details)
    return folder / files.REPORT


def _details(case_run: CaseRun) -> dict[str, Any]:
    plan = case_run.plan
    details: dict[str, Any] = {"seed": plan.seed, "speed": plan.speed, "target": {"name": plan.target}}
    if case_run.examination:
        details |= record_details(case_run.examination.record)
    return details
