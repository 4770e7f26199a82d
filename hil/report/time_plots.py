"""What all plots against time share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.report.thinning import extreme_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More than a picture has pixels.
_PICTURE_POINTS = 3000

# Beyond this size a value has run away, and arithmetic on an axis that held it would overflow.
_LARGEST_DRAWN = 1e100


def time_unit(duration_s: float) -> str:
    """Return the unit in which to draw so long a time: seconds, or a larger one."""
    return duration_text(max(duration_s, 1.0)).split()[1]


def plot_curve(axes: Axes, values: FloatArray, tick_length: float, **style: Any) -> None:
    """Draw a value for each tick into a still picture. A long curve is drawn by its extremes."""
    values = np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)
    ticks = extreme_ticks(values, _PICTURE_POINTS)
    axes.plot(ticks * tick_length, values[ticks], **style)
