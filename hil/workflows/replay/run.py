"""A whole replay, from a rig and a log to a verdict and its files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from hil.analysis.verdict import unmeasured
from hil.catalog.controllers import ESTIMATE
from hil.core.progress import Progress
from hil.core.record import Record
from hil.core.report_items import Exhibit
from hil.core.result import Result
from hil.report.logged import series_panel, whiteness_panel, write_findings
from hil.rigfile.rig import Rig
from hil.storage.folder import AS_RUN, write_as_run
from hil.storage.logs import Reading
from hil.workflows.execute import execute
from hil.workflows.replay.playback import Playback, playback
from hil.workflows.replay.verdict import judge_replay, residuals, whiteness_tests
from targets.errors import TargetError
from targets.links.modbus.wire import is_url


def replay_log(
    rig: Rig,
    path: Path,
    reading: Reading,
    columns: Sequence[str],
    needs_white: bool,
    target: str | None,
    folder: Path,
    progress: Progress,
) -> Result:
    """`folder` has been claimed."""
    played = playback(rig, path, reading, columns, target)
    planned, title = played.plan, f"{rig.name}: replay of {path.name}"
    write_as_run(folder, planned.rig)
    progress.say(played.log.summary)
    details = {"rig": rig.name, "log": str(path), "target": {"name": planned.target}}
    try:
        record = execute(planned, progress=progress)
    except TargetError as error:
        hint = f". The firmware for a replay is that of {folder / AS_RUN}" * is_url(planned.target)
        failed = unmeasured(planned.rig, f"{error}{hint}")
        return write_findings(folder, title, [played.log.summary], [], failed, details)
    result = judge_replay(rig, played, record, needs_white)
    lead = [played.log.summary, f"Tested, with no loop closed: {record.facts.target.description}"]
    exhibits = _exhibits(played, record, result) if result.trace else []
    return write_findings(folder, title, lead, exhibits, result, details | {"target": asdict(record.facts.target)})


def _exhibits(played: Playback, record: Record, result: Result) -> list[Exhibit]:
    log, exhibits = played.log, list[Exhibit]()
    if played.references:
        plots = {n: {"log": values, "firmware": result.trace[n + ESTIMATE]} for n, values in played.references.items()}
        exhibits.append(series_panel("The firmware against the log", "It is never sent these columns.", log, plots))
    plots = {name: {"log": values} for name, values in played.sent.items()}
    plots |= {f"residual, {name}": {"residual": values} for name, values in residuals(played, record).items()}
    exhibits.append(series_panel("What the firmware was sent", "", log, plots))
    tests = whiteness_tests(played, record)
    return [*exhibits, whiteness_panel(tests)] if tests else exhibits
