"""Checking, designing and building a campaign, before anything is sent to a device."""

from __future__ import annotations

import hashlib
import importlib.metadata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from hil.catalog.assembly import Design
from hil.core.case import Case
from hil.core.errors import InputError
from hil.rigfile.document import locate_errors
from hil.rigfile.load import RigFile
from hil.workflows.campaign.schedule import Schedule, make_schedule, scheduled_runs
from hil.workflows.campaign.work import Files, Job
from hil.workflows.evidence.build import build_files
from hil.workflows.plan import CasePlan, plan_case
from targets.errors import TargetError
from targets.launch import MODEL
from targets.links.buses import is_url
from targets.runners import find_runner


@dataclass(frozen=True, kw_only=True)
class Campaign:
    """A campaign that is ready to run. Its mappings are by the name of each case."""

    rig_file: RigFile
    schedule: Schedule
    cases: Mapping[str, Case]
    designs: Mapping[str, Design]
    """Made once, for the rig file as written. A third party's controller has none."""
    builds: Mapping[str, Files]

    @property
    def job(self) -> Job:
        """What a worker needs of it."""
        return Job(
            document=self.rig_file.document,
            cases=self.cases,
            kernels={name: design.kernel for name, design in self.designs.items()},
            speed=self.schedule.speed,
            release=importlib.metadata.version("hilrig"),
        )

    def plan_run(self, number: int) -> tuple[RigFile, list[CasePlan]]:
        """Plan one of its runs, to be looked at closely. Return that run's rig file too."""
        runs = scheduled_runs(self.rig_file, self.schedule)
        if not 1 <= number <= len(runs):
            raise InputError(f"--repeat {number}: this campaign has runs 1 to {len(runs)}")
        run = runs[number - 1]
        varied = self.rig_file.with_overrides(run.overrides)
        return varied, [
            plan_case(setup, run.target, run.point.seed, self.schedule.speed, firmware=self.designs.get(setup.name))
            for setup in varied.setups()
        ]


def prepare(rig_file: RigFile, points: int, targets: Sequence[str], seed: int, speed: float | None) -> Campaign:
    """Draw the points, and design and build each case's firmware for every target.

    Args:
        rig_file: As written, with its box.
        points: How many to draw.
        targets: With none, the rig file's own.
        seed: For the points, and through them for all noise and faults.
        speed: Simulated seconds to one of the wall clock. None is lockstep.
    """
    schedule = make_schedule(rig_file, points, targets, seed, speed)
    # A wrong target is blamed on the flag only if the flag gave it.
    plans = _plan_cases(rig_file, schedule.targets if targets else [None], seed, speed)
    _check_targets_can_start(schedule.targets)
    with locate_errors(rig_file.source):
        # This fills the compiler's cache too, so no worker on this computer compiles again.
        builds = {name: build_files(of_case) for name, of_case in plans.items()}
    fingerprint = _fingerprint(builds.values(), [of_case[0] for of_case in plans.values()])
    return Campaign(
        rig_file=rig_file,
        schedule=replace(schedule, fingerprint=fingerprint),
        cases={name: of_case[0].case for name, of_case in plans.items()},
        designs={name: plan.design for name, of_case in plans.items() for plan in of_case if plan.design},
        builds=builds,
    )


def _plan_cases(
    rig_file: RigFile, targets: Sequence[str | None], seed: int, speed: float | None
) -> dict[str, list[CasePlan]]:
    """Plan each case on each target. Cases that override the same keys in the same way share one design."""
    plans: dict[str, list[CasePlan]] = {}
    designs: dict[str, Design] = {}
    for setup in rig_file.setups():
        overrides = repr(setup.section.set)
        for target in targets:
            plan = plan_case(setup, target, seed, speed, firmware=designs.get(overrides))
            plans.setdefault(setup.name, []).append(plan)
            if plan.design:
                designs[overrides] = plan.design
    return plans


def _check_targets_can_start(targets: Sequence[str]) -> None:
    for target in targets:
        if target != MODEL and not is_url(target) and (missing := find_runner(target).missing()):
            raise TargetError(missing)


def _fingerprint(builds: Iterable[Files], plans: Iterable[CasePlan]) -> str:
    """Hash what the runs depend on besides the rig file: sources, images, tools and baselines."""
    digest = hashlib.sha256()
    for files in builds:
        digest.update(repr(sorted(files.items())).encode())
    for plan in plans:
        for baseline in plan.baselines.values():
            digest.update(baseline.time_s.tobytes())
            digest.update(baseline.values.tobytes())
    return digest.hexdigest()
