"""Durations, as rig files and messages write them."""

from __future__ import annotations

import re

SECONDS_PER_UNIT = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([a-zµ]+)\s*")
# A duration is shown in the first of these units of which it has at least this many.
_FEWEST_OF_UNIT = {"d": 3, "h": 3, "min": 2, "s": 1, "ms": 1}


def parse_duration(text: object) -> float:
    """Convert text such as "2 min" to seconds."""
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if not match or match[2] not in SECONDS_PER_UNIT or float(match[1]) < 0:
        raise ValueError(f"{text!r} is not a duration")
    return float(match[1]) * SECONDS_PER_UNIT[match[2]]


def duration_text(seconds: float) -> str:
    """Write a duration to three digits, in the unit that suits it."""
    for unit, fewest in _FEWEST_OF_UNIT.items():
        if abs(seconds) >= fewest * SECONDS_PER_UNIT[unit]:
            return f"{seconds / SECONDS_PER_UNIT[unit]:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us" if seconds else "0 s"
