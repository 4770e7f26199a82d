"""Counting the outputs that a device sent outside their ranges."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.rig import Rig
from hil.core.signals import Tap
from targets.device import Device

# A limit that has been rounded to a float32 is off by less than this fraction of itself.
_FLOAT32_ROUNDING = 1e-6


def ticks_out_of_range(rig: Rig, device: Device, columns: Mapping[tuple[str, Tap], FloatArray]) -> dict[str, int]:
    """Return, for each output that left its range by more than rounding explains, at how many ticks it did."""
    counts = {}
    for name in rig.device_outputs:
        signal = rig.signals[name]
        values = columns[rig.output_column(name)]
        rounding = device.resolution(name) / 2 + _FLOAT32_ROUNDING * max(abs(signal.low), abs(signal.high))
        if count := np.count_nonzero((values < signal.low - rounding) | (values > signal.high + rounding)):
            counts[name] = int(count)
    return counts
