"""The rig's parameter box, and points in it: its corners, then a seeded space-filling sample."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.stats import qmc

from hil.core.errors import InputError, KeyProblem
from hil.rigfile.base import parse_duration
from hil.rigfile.load import blaming, build_rig
from hil.rigfile.rig import Rig

_TRUTH = re.compile(r"(plant|loop|scenario)\..+|signals\.\w+\.(noise|resolution)")
_MOST_AXES = 100


@dataclass(frozen=True)
class Axis:
    key: str
    low: float
    high: float
    kind: Literal["number", "count", "duration"]

    def at(self, share: float) -> float:
        """Six digits of the range are kept, so that a command can repeat the value in a few."""
        if share in (0, 1):
            return self.high if share else self.low
        if self.kind == "count":
            return float(min(self.low + int(share * (self.high - self.low + 1)), self.high))
        digits = 5 - int(np.floor(np.log10(self.high - self.low)))
        return min(max(round(self.low + share * (self.high - self.low), digits), self.low), self.high)

    def written(self, value: float) -> float | str:
        """As a rig file would hold it."""
        return f"{value!r} s" if self.kind == "duration" else int(value) if self.kind == "count" else value


@dataclass(frozen=True)
class Point:
    values: tuple[float, ...]
    """One for each axis. Durations are in seconds."""
    seed: int


def box_axes(rig: Rig) -> tuple[Axis, ...]:
    """Raises `InputError` unless the rig accepts both ends of every range."""
    with blaming(rig.origin.source):
        if len(rig.campaign.box) > _MOST_AXES:
            raise KeyProblem("campaign.box", f"has {len(rig.campaign.box)} keys. The limit is {_MOST_AXES}")
        return tuple(_axis(rig, key, ends) for key, ends in rig.campaign.box.items())


def box_points(axes: tuple[Axis, ...], count: int, seed: int) -> tuple[Point, ...]:
    """A larger count gives the same points, and more.

    The first 2^d points of Sobol's sequence fall one in each orthant. That orders the corners so that a
    campaign too short for all of them still has every parameter at both ends equally often.
    """
    corners, shares = min(count, 2 ** len(axes)), np.zeros((count, len(axes)))
    if axes:
        shares[:corners] = _first(qmc.Sobol(len(axes), scramble=False), corners) >= 0.5
        shares[corners:] = _first(qmc.Sobol(len(axes), seed=np.random.default_rng(seed)), count - corners)
    seeds = np.random.SeedSequence(seed).generate_state(count).tolist()
    return tuple(
        Point(tuple(axis.at(share) for axis, share in zip(axes, row, strict=True)), own_seed)
        for row, own_seed in zip(shares.tolist(), seeds, strict=True)
    )


def _first(sequence: qmc.Sobol, count: int) -> np.ndarray:
    return np.asarray(sequence.random_base2(count.bit_length())[:count])


def _axis(rig: Rig, key: str, ends: tuple[object, object]) -> Axis:
    place = f'campaign.box."{key}"'
    if not _TRUTH.fullmatch(key):
        cause = "only the truth may vary: keys under plant, loop and scenario, and a signal's noise and resolution"
        raise KeyProblem(place, cause)
    if all(isinstance(end, str) for end in ends):
        try:
            axis = Axis(key, parse_duration(ends[0]), parse_duration(ends[1]), "duration")
        except ValueError as error:
            raise KeyProblem(place, str(error)) from error
    else:
        numbers = [end for end in ends if isinstance(end, int | float) and not isinstance(end, bool)]
        if len(numbers) < 2 or not all(abs(number) < 1e30 for number in numbers):
            raise KeyProblem(place, 'must be two finite numbers, or two durations such as ["0 s", "5 min"]')
        whole = all(isinstance(end, int) for end in ends) and _refusal(rig, key, float(numbers[0]))
        axis = Axis(key, float(numbers[0]), float(numbers[1]), "count" if whole else "number")
    if not axis.low < axis.high:
        raise KeyProblem(place, f"{list(ends)} must run from low to high")
    for end in (axis.low, axis.high):
        if refusal := _refusal(rig, key, axis.written(end)):
            raise KeyProblem(place, f"cannot be {axis.written(end)}: {refusal}")
    return axis


def _refusal(rig: Rig, key: str, value: float | str) -> str:
    try:
        build_rig(rig.origin, {key: value})
    except InputError as error:
        return str(error).removeprefix(f"{rig.origin.source}: ")
    return ""
