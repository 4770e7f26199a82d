"""Writing a linear observer into a kernel."""

from __future__ import annotations

from collections.abc import Sequence

from firmware.blocks.linear import Deviation, StableFilter
from firmware.blocks.station import Channel, Station
from firmware.design.kalman import Observer
from hil.catalog.controllers import ESTIMATE


def write_observer(
    station: Station, observer: Observer, inputs: Sequence[Channel], estimates: Sequence[Channel]
) -> None:
    """Each estimate's word holds whatever readings within their ranges can make of it."""
    readings = [Deviation.of(station, channel) for channel in inputs]
    swings = [reading.swing for reading in readings]
    observed = StableFilter(station.kernel, "filter", observer.system, swings, observer.initial)
    for row, estimate in enumerate(estimates):
        peak = max(estimate.peak, abs(estimate.nominal) + 1.01 * observed.reach[row])
        value = observed.output(row, readings) + estimate.nominal
        station.kernel.output(estimate.name + ESTIMATE, value, peak, estimate.unit)
    observed.advance(readings)
