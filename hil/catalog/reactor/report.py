"""What a report shows of the reactor: the error of each estimated profile, over position and time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hil.core.record import Record
from hil.core.report_items import Plot, ReportItem
from hil.core.signals import Tap
from plant_sim.reactor.equations import PERCENTS, PROFILES, Parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A long run is drawn as this many stretches of time, each by its largest error.
_MOST_STRETCHES = 600

# The time axis is linear for this many ticks, and logarithmic after them.
_LINEAR_TICKS = 10

# The colours span this many decades below the largest error.
_DECADES = 7


def error_maps(record: Record, reactor: Parameters) -> list[ReportItem]:
    """Return one plot with a map for each species that the device estimated, or nothing if there is none."""
    species = [
        name for name, parts in PROFILES.items() if all((part, Tap.ESTIMATED) in record.columns for part in parts)
    ]
    if not (species and record.scenario_ticks):
        return []
    starts = np.unique(np.geomspace(1, record.scenario_ticks, _MOST_STRETCHES).astype(int)) - 1
    places_m = np.array(PERCENTS) / 100 * reactor.length

    def draw(figure: Figure) -> None:
        from matplotlib.colors import LogNorm

        stack = figure.subplots(len(species), 1, sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(stack, species, strict=True):
            errors = [record.columns[part, Tap.ESTIMATED] - record.true(part) for part in PROFILES[name]]
            sizes = np.maximum.reduceat(np.abs(errors)[:, record.scenario], starts, axis=1)
            largest = sizes.max() or 1.0
            smallest = largest / 10**_DECADES
            colours = LogNorm(smallest, largest)
            mesh = axes.pcolormesh(starts * record.sample_time_s, places_m, np.maximum(sizes, smallest), norm=colours)
            axes.set(ylabel="from the inlet, m", ylim=(0, reactor.length))
            axes.axhline(reactor.length * (1 - reactor.window), color="white", ls="--", lw=0.8)
            figure.colorbar(mesh, ax=axes, label=f"error in {name}", pad=0.01)
        stack[-1].set_xscale("symlog", linthresh=_LINEAR_TICKS * record.sample_time_s)
        stack[-1].set(xlabel="time, s", xlim=(0, record.scenario_ticks * record.sample_time_s))
        stack[-1].xaxis.set_major_formatter("{x:g}")

    caption = "The size of the error, on a time axis that turns logarithmic. The sensors lie above the dashes."
    return [Plot("Error over position and time", caption, draw, height_in=0.5 + 1.9 * len(species))]
