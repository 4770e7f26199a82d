"""A whole replay, from a rig file and a log to a verdict and its files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from hil.analysis.verdict import combine
from hil.core.progress import Progress
from hil.core.record import Record
from hil.core.report_items import ReportItem
from hil.core.result import Result
from hil.core.signals import ESTIMATE
from hil.report.logged import series_plot, whiteness_plot, write_findings, write_trace
from hil.rigfile.load import RigFile
from hil.storage.folder import AS_RUN, claim_case_folders, write_as_run
from hil.workflows.execute import execute_one_of_many
from hil.workflows.replay.open_loop import open_loop
from hil.workflows.replay.playback import LogSource, Playback, playback
from hil.workflows.replay.residuals import residuals, whiteness_tests
from hil.workflows.replay.verdict import judge_replay, unfinished
from targets.errors import TargetError
from targets.links.buses import is_url


@dataclass(frozen=True)
class _CaseReplay:
    playback: Playback
    record: Record | None
    """None where the device could not be started."""
    result: Result


def replay_log(
    rig_file: RigFile,
    source: LogSource,
    folder: Path,
    progress: Progress,
    *,
    target: str | None = None,
    needs_white: bool = False,
) -> Result:
    """Play a log through the firmware of each case, and judge it by that case's requirements.

    Args:
        rig_file: The rig. The log takes the place of its plant, its scenario and its faults.
        source: The log.
        folder: Where the results go. It has been claimed.
        progress: Who watches.
        target: In place of `target.device`.
        needs_white: Whether each residual must be white, even where the log has a reference.
    """
    playbacks = {name: playback(open_loop(rig_file, name, target), source) for name in rig_file.case_names}
    first = next(iter(playbacks.values()))
    progress.say(first.log.summary)
    replays = {}
    for name, case_folder in claim_case_folders(folder, list(playbacks)).items():
        write_as_run(case_folder, playbacks[name].open_loop.rig_file.document.text)
        replays[name] = _replay_case(playbacks[name], case_folder, progress, needs_white)
        write_trace(case_folder, replays[name].result.trace)

    devices = [replay.record.device for replay in replays.values() if replay.record]
    lead = [first.log.summary, *dict.fromkeys(f"Tested, with no loop closed: {one.description}" for one in devices)]
    details: dict[str, Any] = {
        "rig": rig_file.schema.name,
        "log": str(source.path),
        "target": asdict(devices[0]) if devices else {"name": first.plan.target},
    }
    title = f"{rig_file.schema.name}: replay of {source.path.name}"
    result = combine({name: replay.result for name, replay in replays.items()})
    return write_findings(folder, title, lead, _report_items(replays), result, details)


def _replay_case(playback: Playback, folder: Path, progress: Progress, needs_white: bool) -> _CaseReplay:
    try:
        record = execute_one_of_many(playback.plan, progress)
    except TargetError as error:
        hint = f". The firmware for a replay is that of {folder / AS_RUN}" if is_url(playback.plan.target) else ""
        return _CaseReplay(playback, None, unfinished(playback, f"{error}{hint}"))
    return _CaseReplay(playback, record, judge_replay(playback, record, needs_white=needs_white))


def _report_items(replays: Mapping[str, _CaseReplay]) -> list[ReportItem]:
    items: list[ReportItem] = []
    for name, replay in replays.items():
        prefix = f"{name}: " if len(replays) > 1 else ""
        items += [replace(plot, title=prefix + plot.title) for plot in _plots(replay)]
    return items


def _plots(replay: _CaseReplay) -> list[ReportItem]:
    playback = replay.playback
    trace = replay.result.trace
    if replay.record is None or not trace:
        return []
    plots: list[ReportItem] = []
    if playback.references:
        rows = {
            name: {"log": values, "firmware": trace[name + ESTIMATE]} for name, values in playback.references.items()
        }
        plots.append(series_plot("The firmware against the log", "It is never sent these columns.", playback.log, rows))
    rows = {name: {"log": values} for name, values in playback.sent.items()}
    rows |= {f"residual, {name}": {"residual": values} for name, values in residuals(playback, replay.record).items()}
    plots.append(series_plot("What the firmware was sent", "", playback.log, rows))
    if tests := whiteness_tests(playback, replay.record):
        plots.append(whiteness_plot(tests))
    return plots
