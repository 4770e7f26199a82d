"""What a campaign consists of: points of the box, crossed with sets of faults and with targets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from hil.core.case import Fault
from hil.core.errors import InputError
from hil.rigfile.document import dotted_keys
from hil.rigfile.load import RigFile
from hil.storage.result_file import read_json
from hil.workflows.campaign.box import Axis, Point, box_axes, box_points

FORMAT = 2
SCHEDULE = "campaign.json"
RUNS = "runs"
RUN_FOLDERS = f"{RUNS}/{'[0-9]' * 6}"
"""A pattern that matches the folder of every run."""

# Every run's result is held in memory for the summary.
MAX_RUNS = 100_000


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """`campaign.json`. With the rig file it fixes every run."""

    format: int
    rig_sha256: str
    """Of the campaign's `rig-as-run.toml`."""
    seed: int
    speed: float | None
    targets: tuple[str, ...]
    axes: tuple[Axis, ...]
    points: tuple[Point, ...]
    fingerprint: str
    """Of the firmware, the tools and the files that the rig names. A campaign resumes only while they stay the same."""


@dataclass(frozen=True)
class Run:
    """Every case of the rig at one point, with one set of faults, on one target."""

    number: int
    """From 1."""
    point: Point
    faults: str
    """The name of its set of faults."""
    target: str
    overrides: dict[str, Any]
    """The keys in which its rig file differs from the campaign's."""

    @property
    def folder(self) -> str:
        """Where its files are, within the campaign's folder."""
        return f"{RUNS}/{self.number:06d}"


def make_schedule(rig_file: RigFile, points: int, targets: Sequence[str], seed: int, speed: float | None) -> Schedule:
    """Draw the points of a campaign. The schedule has no fingerprint yet."""
    _check_cases_leave_faults_alone(rig_file)
    distinct_targets = tuple(dict.fromkeys(targets or [rig_file.schema.target.device]))
    total = points * len(distinct_targets) * len(fault_sets(rig_file))
    if total > MAX_RUNS:
        raise InputError(f"--runs {points}: with its faults and targets that is {total:,}. The limit is {MAX_RUNS:,}")
    axes = box_axes(rig_file)
    return Schedule(
        format=FORMAT,
        rig_sha256=rig_file.sha256,
        seed=seed,
        speed=speed,
        targets=distinct_targets,
        axes=axes,
        points=box_points(axes, points, seed),
        fingerprint="",
    )


def parse_schedule(content: bytes) -> Schedule:
    """Read `campaign.json`. Raise `ValueError` if it holds no schedule of this format."""
    return TypeAdapter(Schedule).validate_python(read_json(content, FORMAT))


def fault_sets(rig_file: RigFile) -> dict[str, list[Any]]:
    """Name the sets of top-level faults: none, each alone, and all at once. A case's own faults are in every run."""
    tables = rig_file.document.tables.get("fault", [])
    sets: dict[str, list[Any]] = {"no fault": []}
    for position, section in enumerate(rig_file.schema.fault):
        label = Fault(kind=section.kind, signal=section.signal).label
        sets[f"fault {position} ({label})"] = [tables[position]]
    if len(tables) > 1:
        sets["all faults"] = tables
    return sets


def scheduled_runs(rig_file: RigFile, schedule: Schedule) -> list[Run]:
    """List the runs point by point, so that more points only add to the end."""
    runs = []
    crossed = itertools.product(schedule.points, fault_sets(rig_file).items(), schedule.targets)
    for number, (point, (label, faults), target) in enumerate(crossed, 1):
        values = zip(schedule.axes, point.values, strict=True)
        overrides: dict[str, Any] = {axis.key: axis.written(value) for axis, value in values}
        if rig_file.schema.fault:
            overrides["fault"] = faults
        runs.append(Run(number, point, label, target, overrides))
    return runs


def _check_cases_leave_faults_alone(rig_file: RigFile) -> None:
    """A fault's position differs from run to run, so a case that went by it would change another fault."""
    for name, section in rig_file.schema.cases.items():
        for key in dotted_keys(section.set):
            if key.startswith("fault."):
                raise InputError(
                    f"{rig_file.source}: cases.{name}.set: {key}: a campaign tries the top-level faults one by one, "
                    f"so a case cannot change them. Move this fault to cases.{name}.fault"
                )
