"""What a campaign consists of: points of the box, crossed with sets of faults and with targets."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hil.core.errors import InputError
from hil.rigfile.rig import Rig
from hil.workflows.campaign.box import Axis, Point, box_axes, box_points

SCHEDULE, RUNS = "campaign.json", "runs"
FORMAT = 1
MAX_RUNS = 100_000


@dataclass(frozen=True)
class Schedule:
    """`campaign.json`. With the rig file it fixes every run."""

    format: int
    seed: int
    speed: float | None
    targets: tuple[str, ...]
    axes: tuple[Axis, ...]
    points: tuple[Point, ...]
    fingerprint: str
    """Of the rig, the firmware and the tools. A campaign resumes only while these stay the same."""


@dataclass(frozen=True)
class Case:
    number: int
    """From 1."""
    point: Point
    faults: str
    target: str
    overrides: dict[str, Any]
    """What makes this run's rig of the campaign's."""

    @property
    def folder(self) -> str:
        return f"{RUNS}/{self.number:06d}"


def make_schedule(rig: Rig, runs: int, targets: Sequence[str], seed: int, speed: float | None) -> Schedule:
    """With no fingerprint yet."""
    unique = tuple(dict.fromkeys(targets or [rig.target.device]))
    if (total := runs * len(unique) * len(fault_sets(rig))) > MAX_RUNS:
        raise InputError(f"--runs {runs}: with its faults and targets that is {total:,}. The limit is {MAX_RUNS:,}")
    axes = box_axes(rig)
    return Schedule(FORMAT, seed, speed, unique, axes, box_points(axes, runs, seed), "")


def fault_sets(rig: Rig) -> dict[str, list[Any]]:
    """No fault, each alone, and all at once."""
    entries = rig.origin.document.get("fault", [])
    sets: dict[str, list[Any]] = {"no fault": []}
    sets |= {f"fault {n} ({fault.label})": [entries[n]] for n, fault in enumerate(rig.fault)}
    return sets | ({"all faults": entries} if len(entries) > 1 else {})


def cases(rig: Rig, schedule: Schedule) -> Iterator[Case]:
    """Point by point, so that more points only add to the end."""
    crossed = itertools.product(schedule.points, fault_sets(rig).items(), schedule.targets)
    for number, (point, (label, faults), target) in enumerate(crossed, 1):
        values = zip(schedule.axes, point.values, strict=True)
        overrides: dict[str, Any] = {axis.key: axis.written(value) for axis, value in values}
        yield Case(number, point, label, target, overrides | ({"fault": faults} if rig.fault else {}))
