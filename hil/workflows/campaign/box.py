"""The rig's parameter box, and points in it: its corners, then a seeded space-filling sample."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.stats import qmc

from hil.core.arrays import FloatArray
from hil.core.durations import parse_duration
from hil.core.errors import InputError, KeyProblem
from hil.rigfile.document import locate_errors
from hil.rigfile.load import RigFile
from hil.rigfile.setup import CaseSetup

# The keys that describe the simulated plant and its test, and not the firmware.
_VARIABLE_KEY = re.compile(
    r"(plant|loop|scenario)\..+"
    r"|loops\.\w+\.(gain|delay)"
    r"|signals\.\w+\.(noise|resolution)"
    r"|cases\.[\w-]+\.(duration|setpoint|disturbance|inputs)(\..+)?"
)

# Far more than a campaign could explore.
_MOST_AXES = 100

# A range's width must not overflow. This also keeps out NaN and infinity.
_LARGEST_END = 1e30

# A value is rounded to this many digits of its range, so that a command which repeats it stays short.
_DIGITS = 6


class AxisKind(StrEnum):
    """What a key of the box holds."""

    NUMBER = "number"
    COUNT = "count"
    DURATION = "duration"


@dataclass(frozen=True)
class Axis:
    """One uncertain key, and its range. A duration is in seconds."""

    key: str
    low: float
    high: float
    kind: AxisKind

    def at(self, share: float) -> float:
        """Return the value that lies this share of the way from low to high."""
        if share in (0, 1):
            return self.high if share else self.low
        width = self.high - self.low
        if self.kind is AxisKind.COUNT:
            return float(min(self.low + int(share * (width + 1)), self.high))
        decimals = _DIGITS - 1 - math.floor(math.log10(width))
        rounded = round(self.low + share * width, decimals)
        return min(max(rounded, self.low), self.high)

    def written(self, value: float) -> float | str:
        """Return a value as a rig file would hold it."""
        if self.kind is AxisKind.DURATION:
            return f"{value!r} s"
        return int(value) if self.kind is AxisKind.COUNT else value


@dataclass(frozen=True)
class Point:
    """One draw from the box."""

    values: tuple[float, ...]
    """One for each axis."""
    seed: int
    """For its noise and faults."""


def box_axes(rig_file: RigFile) -> tuple[Axis, ...]:
    """Read the box. Raise `InputError` unless every case accepts both ends of every range."""
    box = rig_file.schema.campaign.box
    with locate_errors(rig_file.source):
        if len(box) > _MOST_AXES:
            raise KeyProblem("campaign.box", f"has {len(box)} keys. The limit is {_MOST_AXES}")
        return tuple(_checked_axis(rig_file, key, ends) for key, ends in box.items())


def unaffected_cases(rig_file: RigFile, axis: Axis) -> list[str]:
    """Name the cases that are the same at both ends of an axis, as one is that sets the key itself."""
    if not rig_file.schema.cases:
        return []
    at_low = rig_file.with_overrides({axis.key: axis.written(axis.low)}).setups()
    at_high = rig_file.with_overrides({axis.key: axis.written(axis.high)}).setups()
    return [low.name for low, high in zip(at_low, at_high, strict=True) if _variables(low) == _variables(high)]


def box_points(axes: tuple[Axis, ...], count: int, seed: int) -> tuple[Point, ...]:
    """Draw points: the corners first. A larger count gives the same points, and more.

    The first 2^d points of Sobol's sequence fall one in each orthant. That orders the corners so that a
    campaign too short for all of them still has every parameter at both ends equally often.
    """
    corners = min(count, 2 ** len(axes))
    shares = np.zeros((count, len(axes)))
    if axes:
        shares[:corners] = _first_points(qmc.Sobol(len(axes), scramble=False), corners) >= 0.5
        shares[corners:] = _first_points(qmc.Sobol(len(axes), seed=np.random.default_rng(seed)), count - corners)
    seeds = np.random.SeedSequence(seed).generate_state(count).tolist()
    return tuple(
        Point(tuple(axis.at(share) for axis, share in zip(axes, row, strict=True)), own_seed)
        for row, own_seed in zip(shares.tolist(), seeds, strict=True)
    )


def _first_points(sequence: qmc.Sobol, count: int) -> FloatArray:
    return np.asarray(sequence.random_base2(count.bit_length())[:count])


def _variables(setup: CaseSetup) -> tuple[object, ...]:
    """All that a box can change in a case."""
    schema = setup.schema
    return schema.plant, schema.loop, schema.loops, schema.signals, setup.duration_s, setup.waveforms


def _checked_axis(rig_file: RigFile, key: str, ends: tuple[object, object]) -> Axis:
    place = f'campaign.box."{key}"'
    if not _VARIABLE_KEY.fullmatch(key):
        raise KeyProblem(
            place,
            "only the simulated plant and its test may vary: keys under plant, loop and scenario, "
            "a loop's gain and delay, a signal's noise and resolution, and a case's duration and inputs",
        )
    try:
        axis = _parse_axis(rig_file, key, ends)
    except ValueError as error:
        raise KeyProblem(place, str(error)) from error
    if not axis.low < axis.high:
        raise KeyProblem(place, f"{list(ends)} must run from low to high")
    for end in (axis.low, axis.high):
        if refusal := _refusal(rig_file, key, axis.written(end)):
            raise KeyProblem(place, f"cannot be {axis.written(end)}: {refusal}")
    if len(unaffected_cases(rig_file, axis)) == len(rig_file.case_names):
        raise KeyProblem(place, "would vary nothing, since every case gives its own. Take it out of the box or a case")
    return axis


def _parse_axis(rig_file: RigFile, key: str, ends: tuple[object, object]) -> Axis:
    if all(isinstance(end, str) for end in ends):
        return Axis(key, parse_duration(ends[0]), parse_duration(ends[1]), AxisKind.DURATION)
    numbers = [end for end in ends if isinstance(end, int | float) and not isinstance(end, bool)]
    if len(numbers) < len(ends) or not all(abs(number) < _LARGEST_END for number in numbers):
        raise ValueError('must be two finite numbers, or two durations such as ["0 s", "5 min"]')
    low, high = map(float, numbers)
    # A key that refuses 3.0 where it was given 3 counts something.
    is_count = all(isinstance(end, int) for end in ends) and _refusal(rig_file, key, low)
    return Axis(key, low, high, AxisKind.COUNT if is_count else AxisKind.NUMBER)


def _refusal(rig_file: RigFile, key: str, value: float | str) -> str:
    """Why a key cannot have this value, or nothing."""
    try:
        rig_file.with_overrides({key: value}).setups()
    except InputError as error:
        return str(error).removeprefix(f"{rig_file.source}: ")
    return ""
