"""A campaign from start to verdict."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import json
import shlex
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from firmware.runtime.registers import identity
from hil.core.errors import InputError
from hil.core.result import Result
from hil.rigfile.load import blaming, build_rig
from hil.rigfile.rig import Rig
from hil.storage.folder import BUILD, write_as_run, write_unfinished
from hil.workflows.campaign import folder as store
from hil.workflows.campaign.cases import Case, Schedule, cases, make_schedule
from hil.workflows.campaign.pool import check_pool, dask_client, distribute
from hil.workflows.campaign.report import write_report
from hil.workflows.campaign.summary import Summary, summarise
from hil.workflows.campaign.work import Files, Job, run_case
from hil.workflows.design import Design, design
from hil.workflows.evidence.build import build_files, write_build
from hil.workflows.execute import Plan, plan
from hil.workflows.model_margins import nominal_response
from targets.errors import TargetError
from targets.launch import MODEL
from targets.links.modbus.wire import is_url
from targets.runners import find_runner

_NEWS_EVERY_S = 10.0


@dataclass(frozen=True)
class Campaign:
    """Checked, designed and built. Nothing has been sent yet."""

    rig: Rig
    schedule: Schedule
    design: Design | None
    build: Files

    @property
    def job(self) -> Job:
        kernel = self.design.kernel if self.design else None
        return Job(self.rig.origin, kernel, self.schedule.speed, importlib.metadata.version("hilrig"))

    def plan(self, number: int) -> Plan:
        """One of its runs, to be looked at closely."""
        every = list(cases(self.rig, self.schedule))
        if not 1 <= number <= len(every):
            raise InputError(f"--repeat {number}: this campaign has runs 1 to {len(every)}")
        case = every[number - 1]
        rig = build_rig(self.rig.origin, case.overrides)
        return plan(rig, case.target, case.point.seed, self.schedule.speed, self.design)


def prepare(rig: Rig, runs: int, targets: Sequence[str], seed: int, speed: float | None) -> Campaign:
    schedule, plans, designed = make_schedule(rig, runs, targets, seed, speed), [], None
    for target in schedule.targets:
        plans.append(plan(rig, target if targets else None, seed, speed, designed))
        designed = designed or plans[-1].design
        if target != MODEL and not is_url(target) and (missing := find_runner(target).missing()):
            raise TargetError(missing)
    with blaming(rig.origin.source):
        # This fills the compiler's cache too, so no worker on this computer compiles again.
        build = build_files(plans)
    fingerprint = hashlib.sha256(json.dumps([rig.origin.document, build], sort_keys=True, default=repr).encode())
    return Campaign(rig, replace(schedule, fingerprint=fingerprint.hexdigest()), designed, build)


def conduct(
    campaign: Campaign,
    folder: Path,
    say: Callable[[str], None],
    scheduler: str | None = None,
    workers: int | None = None,
    assignments: Sequence[str] = (),
) -> tuple[Result, Summary, str]:
    """Do the runs that `folder` lacks, and report on all. Also gives the command that repeats the worst."""
    rig, schedule = campaign.rig, campaign.schedule
    if not all(map(is_url, schedule.targets)):
        check_pool(scheduler)
    earlier = schedule.points[: store.begin(folder, schedule)]
    write_as_run(folder, rig)
    write_build(folder / BUILD, campaign.build)

    every = list(cases(rig, schedule))
    on_devices = [case for case in every if is_url(case.target) and case.point in earlier]
    if all(store.is_done(folder, case) for case in on_devices):
        # That campaign finished, and the device may have changed since. Only an interrupted one resumes.
        for case in on_devices:
            store.set_aside(folder, case)
    pending = [case for case in every if not store.is_done(folder, case)]
    done, said_at = len(every) - len(pending), time.monotonic()
    say(f"{len(every)} runs" + f", of which {done} are done already" * bool(done) + ".")
    try:
        with contextlib.closing(_finished(campaign.job, pending, scheduler, workers)) as finished:
            for case, files in finished:
                store.keep(folder, case, files)
                done += 1
                if not (result := store.kept_result(folder, case)).passed:
                    say(f"Run {case.number}: {result.verdict}: {result.problems[0]}")
                if time.monotonic() - said_at > _NEWS_EVERY_S:
                    said_at = time.monotonic()
                    say(f"{done} of {len(every)} runs are done.")
    except (KeyboardInterrupt, TargetError) as error:
        cause = f"{str(error) or 'interrupted'}, after {done} of {len(every)} runs. The same command resumes it"
        write_unfinished(folder, cause)
        raise TargetError(cause) from error

    runs = [(case, store.kept_result(folder, case)) for case in every]
    result, summary = summarise(rig, schedule, runs)
    command = repeat_command(campaign, every[summary.worst_run - 1], assignments)
    report = write_report(folder, rig, schedule, runs, result, summary, command)
    return replace(result, report=report), summary, command


def _finished(
    job: Job, pending: Sequence[Case], scheduler: str | None, workers: int | None
) -> Generator[tuple[Case, Files], None, None]:
    if shared := [case for case in pending if not is_url(case.target)]:
        with dask_client(scheduler, workers, len(shared)) as client:
            yield from distribute(client, job, shared)
    # Devices are reached from here, one run after another. So two names for one device do no harm, no busy worker
    # disturbs the timing, and an interruption can still leave the device safe.
    for case in pending:
        if is_url(case.target):
            yield case, run_case(job, case)


def repeat_command(campaign: Campaign, case: Case, assignments: Sequence[str]) -> str:
    """`hil run`, unless that would design for this run's truth and so test other firmware."""
    schedule, source, sets = campaign.schedule, campaign.rig.origin.source, list(assignments)
    if _designs_alike(campaign, case):
        words = ["run", source, "--target", case.target, "--seed", str(case.point.seed)]
        sets += [f"{key}={_toml(value)}" for key, value in case.overrides.items()]
    else:
        words = ["campaign", source, "--runs", str(len(schedule.points)), "--seed", str(schedule.seed)]
        words += [*(word for name in schedule.targets for word in ("--target", name)), "--repeat", str(case.number)]
    words += ["--speed", repr(schedule.speed)] if schedule.speed else []
    return shlex.join(["hil", *words, *(word for assignment in sets for word in ("--set", assignment))])


def _designs_alike(campaign: Campaign, case: Case) -> bool:
    rig, first = campaign.rig, campaign.design
    if first is None:
        return True
    try:
        again = design(build_rig(rig.origin, case.overrides))
    except InputError:
        return False
    if identity(again.kernel) != identity(first.kernel):
        return False
    if not rig.uncertainty:
        return True
    omega = np.geomspace(1e-3, 1, 7) / rig.sample_time
    return np.array_equal(nominal_response(rig, first.process, omega), nominal_response(rig, again.process, omega))


def _toml(value: Any) -> str:
    """On one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)
