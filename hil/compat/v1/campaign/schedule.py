"""`campaign.json`, which with the rig file fixes every run: points of the box, crossed with faults and targets."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import TypeAdapter

from hil.compat.v1.durations import parse_duration
from hil.compat.v1.members import RIG_FILE, RUNS_FOLDER, read_json
from hil.compat.v1.rig import Rig

# The keys that a box may vary: those of the simulation, and none that the design is told.
_VARIABLE_KEY = re.compile(r"(plant|loop|scenario)\..+|signals\.\w+\.(noise|resolution)")
# Those of them that take only whole numbers: cells of the dryer's chip and of the Kappa digester.
_COUNT_KEY = re.compile(r"plant\.(visible_cells|extraction_cell|zones\.\d+\.cells|heaters\.\d+\.(from|to)_cell)")


@dataclass(frozen=True)
class Axis:
    """One uncertain key of the rig file, and its range. Durations are in seconds."""

    key: str
    low: float
    high: float
    kind: Literal["number", "count", "duration"]

    def written(self, value: float) -> float | str:
        """Give a value as a rig file would hold it."""
        if self.kind == "duration":
            return f"{value!r} s"
        return int(value) if self.kind == "count" else value


@dataclass(frozen=True)
class Point:
    """A value for each axis, and the seed of the runs there."""

    values: tuple[float, ...]
    seed: int


@dataclass(frozen=True)
class Schedule:
    """The contents of `campaign.json`."""

    seed: int
    speed: float | None
    targets: tuple[str, ...]
    axes: tuple[Axis, ...]
    points: tuple[Point, ...]


@dataclass(frozen=True)
class Run:
    """One run of a campaign."""

    number: int
    """From 1."""
    point: Point
    faults: str
    target: str
    overrides: dict[str, Any]
    """What makes this run's rig of the campaign's."""

    @property
    def folder(self) -> str:
        """Where its result and record are."""
        return run_folder(self.number)


def run_folder(number: int) -> str:
    """Name the folder of a run."""
    return f"{RUNS_FOLDER}/{number:06d}"


def read_schedule(content: bytes, rig: Rig) -> Schedule:
    """Read `campaign.json`. Raises `ValueError` unless it has distinct points in this rig's box."""
    schedule = TypeAdapter(Schedule).validate_python(read_json(content))
    box = tuple(_axis(key, *ends) for key, ends in rig.campaign.box.items())
    if schedule.axes != box or not all(_is_inside(point, box) for point in schedule.points):
        raise ValueError(f"its points are not in the box of {RIG_FILE}")
    if not schedule.points or not schedule.targets or len(set(schedule.points)) < len(schedule.points):
        raise ValueError("has no run, or one point twice")
    return schedule


def fault_sets(rig: Rig) -> dict[str, list[dict[str, Any]]]:
    """Give the faults that each point runs with, by their label: none, each alone, and all at once."""
    sets: dict[str, list[dict[str, Any]]] = {"no fault": []}
    for number, fault in enumerate(rig.fault):
        label = f"{fault['signal']} {fault['kind']}" if "signal" in fault else fault["kind"]
        sets[f"fault {number} ({label})"] = [fault]
    if len(rig.fault) > 1:
        sets["all faults"] = rig.fault
    return sets


def scheduled_runs(rig: Rig, schedule: Schedule) -> list[Run]:
    """List the runs in their order: by point, then by faults, then by target."""
    faults = fault_sets(rig)
    runs = []
    for number, (point, label, target) in enumerate(itertools.product(schedule.points, faults, schedule.targets), 1):
        values = zip(schedule.axes, point.values, strict=True)
        overrides: dict[str, Any] = {axis.key: axis.written(value) for axis, value in values}
        if rig.fault:
            overrides["fault"] = faults[label]
        runs.append(Run(number, point, label, target, overrides))
    return runs


def _is_inside(point: Point, box: tuple[Axis, ...]) -> bool:
    return all(axis.low <= value <= axis.high for axis, value in zip(box, point.values, strict=True))


def _axis(key: str, low: Any, high: Any) -> Axis:
    if isinstance(low, str):
        axis = Axis(key, parse_duration(low), parse_duration(high), "duration")
    else:
        axis = Axis(key, float(low), float(high), "count" if _COUNT_KEY.fullmatch(key) else "number")
    if not _VARIABLE_KEY.fullmatch(key) or not axis.low < axis.high:
        raise ValueError(f"the box of {RIG_FILE} cannot vary {key} from {low} to {high}")
    return axis
