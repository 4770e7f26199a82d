"""Durations as people write them, and as ticks."""

from __future__ import annotations

import math
import re

SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_DURATION = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([a-zµ]+)\s*")

# A duration is shown in the largest unit of which it has at least this many.
_FEWEST_OF_UNIT = {"d": 3, "h": 3, "min": 2, "s": 1, "ms": 1}

# A time is rounded to this many decimals of a tick, so that 0.3 s is three ticks of 0.1 s and not a hair more.
_TICK_DECIMALS = 6


def parse_duration(text: object) -> float:
    """Return the seconds in text such as "2 min". Raise `ValueError` for anything else."""
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if not match or match[2] not in SECONDS:
        raise ValueError(f'{text!r} is not a duration. Write a number and a unit (us, ms, s, min, h, d), as in "2 s"')
    if float(match[1]) < 0:
        raise ValueError(f"{text!r} is negative")
    return float(match[1]) * SECONDS[match[2]]


def duration_text(seconds: float) -> str:
    """Write a duration for people: three digits, in the unit that suits it."""
    for unit, fewest in _FEWEST_OF_UNIT.items():
        if abs(seconds) >= fewest * SECONDS[unit]:
            return f"{seconds / SECONDS[unit]:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us" if seconds else "0 s"


def first_tick_at(time_s: float, sample_time_s: float) -> int:
    """Return the first tick at or after a time."""
    return math.ceil(round(time_s / sample_time_s, _TICK_DECIMALS))


def whole_ticks_in(duration_s: float, sample_time_s: float) -> int:
    """Return how many whole ticks fit in a duration."""
    return math.floor(round(duration_s / sample_time_s, _TICK_DECIMALS))
