"""Counting the outputs that a device sent outside their ranges."""

from __future__ import annotations

import numpy as np

from hil.core.record import Record
from hil.core.rig import Rig

# A limit that has been rounded to a float32 is off by less than this fraction of itself.
_FLOAT32_ROUNDING = 1e-6


def ticks_out_of_range(rig: Rig, record: Record) -> dict[str, int]:
    """Return, for each output that left its range by more than rounding explains, at how many ticks it did."""
    counts = {}
    for name in rig.device_outputs:
        signal = rig.signals[name]
        values = record.columns[rig.output_column(name)]
        rounding = record.link.resolutions[name] / 2 + _FLOAT32_ROUNDING * max(abs(signal.low), abs(signal.high))
        if count := np.count_nonzero((values < signal.low - rounding) | (values > signal.high + rounding)):
            counts[name] = int(count)
    return counts
