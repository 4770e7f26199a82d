"""Choosing which ticks of a long curve to draw, so that no spike is lost."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from hil.core.arrays import FloatArray

Ticks = NDArray[np.intp]

# On each side of a moment that matters, every one of this many ticks is kept.
_TICKS_BESIDE_A_MOMENT = 200


def corner_ticks(values: FloatArray) -> Ticks:
    """Return all ticks but those inside a constant stretch. A line through them is the whole curve."""
    is_gap = np.isnan(values)
    changes = (values[1:] != values[:-1]) & ~(is_gap[1:] & is_gap[:-1])
    is_corner = np.ones(len(values), bool)
    is_corner[1:-1] = changes[1:] | changes[:-1]
    return np.flatnonzero(is_corner)


def extreme_ticks(values: FloatArray, points: int, moments: Iterable[int] = ()) -> Ticks:
    """Cut a curve into equal stretches, and return the ticks of each one's lowest value, highest value and first gap.

    Args:
        values: One for each tick.
        points: About how many ticks to return.
        moments: Ticks near which every tick is kept.
    """
    width = math.ceil(2 * len(values) / points)
    stretches = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(stretches)) * width
    is_gap = np.isnan(stretches)
    kept = [
        np.array([0, len(values) - 1]),
        starts + np.where(is_gap, np.inf, stretches).argmin(axis=1),
        starts + np.where(is_gap, -np.inf, stretches).argmax(axis=1),
        (starts + is_gap.argmax(axis=1))[is_gap.any(axis=1)],
        *(np.arange(tick - _TICKS_BESIDE_A_MOMENT, tick + _TICKS_BESIDE_A_MOMENT + 1) for tick in moments),
    ]
    return np.unique(np.clip(np.concatenate(kept), 0, len(values) - 1))


def fair_share(needs: Sequence[int], budget: int) -> int:
    """Return the most that any one may get, if those that need less leave the rest to the others."""
    for served, need in enumerate(sorted(needs)):
        share = budget // (len(needs) - served)
        if need > share:
            return share
        budget -= need
    return max(needs, default=0)
