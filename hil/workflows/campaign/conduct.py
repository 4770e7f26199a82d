"""A campaign from start to verdict."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hil.core.result import Result
from hil.storage.folder import BUILD, make_folder, write_as_run, write_unfinished
from hil.workflows.campaign import folder as store
from hil.workflows.campaign.pool import check_pool, dask_client, distribute
from hil.workflows.campaign.prepare import Campaign
from hil.workflows.campaign.repeat import repeat_command
from hil.workflows.campaign.report import write_report
from hil.workflows.campaign.schedule import Run, scheduled_runs
from hil.workflows.campaign.summary import JudgedRun, Summary, summarise
from hil.workflows.campaign.work import Files, Job, do_run
from hil.workflows.evidence.build import write_build
from hil.workflows.stored_run import case_prefix
from targets.errors import TargetError
from targets.links.buses import is_url

# A long campaign says this often how far it has got.
_PROGRESS_INTERVAL_S = 10.0


@dataclass(frozen=True)
class FinishedCampaign:
    """What a campaign found."""

    result: Result
    summary: Summary
    repeat_worst: str
    """The command that repeats its worst run."""


def conduct(
    campaign: Campaign,
    folder: Path,
    say: Callable[[str], None],
    scheduler: str | None = None,
    workers: int | None = None,
    assignments: Sequence[str] = (),
) -> FinishedCampaign:
    """Do the runs that a folder lacks, and report on all of them.

    Args:
        campaign: From `prepare`.
        folder: One that has been claimed.
        say: Shows a line of news.
        scheduler: The address of a Dask scheduler. With none, this computer does the runs.
        workers: How many processes it uses. By default, one for each core.
        assignments: Each `--set` that made the rig file, for the command that repeats a run.

    Raises:
        TargetError: The campaign was interrupted, or lost its cluster. It can resume.
    """
    rig_file = campaign.rig_file
    schedule = campaign.schedule
    if not all(map(is_url, schedule.targets)):
        check_pool(scheduler)
    runs = scheduled_runs(rig_file, schedule)
    _begin(campaign, runs, folder)

    pending = [run for run in runs if not store.is_done(folder, run)]
    done = len(runs) - len(pending)
    say(f"{len(runs)} runs, of which {done} are done already." if done else f"{len(runs)} runs.")
    said_at = time.monotonic()
    try:
        with contextlib.closing(_do_runs(campaign.job, pending, scheduler, workers)) as finished:
            for run, files in finished:
                store.keep(folder, run, files)
                done += 1
                result = store.kept_result(folder, run, rig_file.case_names)
                if not result.passed:
                    say(f"Run {run.number}: {result.verdict}: {JudgedRun(run, result).main_problem}")
                if time.monotonic() - said_at > _PROGRESS_INTERVAL_S:
                    said_at = time.monotonic()
                    say(f"{done} of {len(runs)} runs are done.")
    except (KeyboardInterrupt, TargetError) as error:
        cause = f"{str(error) or 'interrupted'}, after {done} of {len(runs)} runs. The same command resumes it"
        write_unfinished(folder, cause)
        raise TargetError(cause) from error

    judged = [JudgedRun(run, store.kept_result(folder, run, rig_file.case_names)) for run in runs]
    result, summary = summarise(rig_file, schedule, judged)
    command = repeat_command(campaign, runs[summary.worst_run - 1], assignments)
    report = write_report(folder, rig_file, schedule, judged, result, summary, command)
    return FinishedCampaign(replace(result, report=report), summary, command)


def _begin(campaign: Campaign, runs: Sequence[Run], folder: Path) -> None:
    """Write what the campaign is made from, and set aside the runs that must be done again."""
    schedule = campaign.schedule
    earlier_points = set(schedule.points[: store.begin(folder, schedule)])
    write_as_run(folder, campaign.rig_file.document.text)
    for name, files in campaign.builds.items():
        write_build(make_folder(folder / case_prefix(name, campaign.rig_file.case_names)) / BUILD, files)
    on_devices = [run for run in runs if is_url(run.target) and run.point in earlier_points]
    if all(store.is_done(folder, run) for run in on_devices):
        # That campaign finished, and the device may have changed since. Only an interrupted one resumes.
        for run in on_devices:
            store.set_aside(folder, run)


def _do_runs(
    job: Job, pending: Sequence[Run], scheduler: str | None, workers: int | None
) -> Generator[tuple[Run, Files], None, None]:
    for_workers = [run for run in pending if not is_url(run.target)]
    if for_workers:
        with dask_client(scheduler, workers, len(for_workers)) as client:
            yield from distribute(client, job, for_workers)
    # Devices are reached from here, one run after another. So two names for one device do no harm, no busy worker
    # disturbs the timing, and an interruption can still leave the device safe.
    for run in pending:
        if is_url(run.target):
            yield run, do_run(job, run)
