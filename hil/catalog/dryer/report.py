"""The plots of the drying filter, from what the device sent."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hil.catalog.dryer.filter_kernel import DRY_SIGMAS
from hil.catalog.dryer.metrics import DEVIATION, DRY, FACTORS, LOST, corrected_innovations, has_filter
from hil.catalog.law import INNOVATION
from hil.core.arrays import FloatArray
from hil.core.record import Record
from hil.core.report_items import Curve, Plot, ReportItem, TrendRow, Trends
from hil.core.signals import Tap
from plant_sim.dryer.simulation import MOISTURE, SECTION, SECTION_SHAPE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The section is shown at these fractions of the scenario. Most of the drying is over by the last.
_MOMENTS = (0.02, 0.1, 0.2, 0.35, 0.55)

# The colours reach at least this moisture, in kg/kg, so that a dry chip is not drawn as its round-off.
_LEAST_COLOUR_RANGE = 0.01

# A consistent filter has 95% of its innovations within this many standard deviations.
_BAND_SIGMAS = 2.0


def filter_items(record: Record, dry_below: float) -> list[ReportItem]:
    """Return the filter's plots, or nothing if the device was not our firmware."""
    if not has_filter(record):
        return []
    return [_section(record), _claims(record, dry_below), _innovations(record)]


def _section(record: Record) -> Plot:
    def whole_cut(tap: Tap, tick: int) -> FloatArray:
        quarter = np.reshape([record.columns[name, tap][tick] for name in SECTION], SECTION_SHAPE)
        half = np.vstack([quarter, quarter[::-1]])
        return np.hstack([half, half[:, -2::-1]]).T

    def draw(figure: Figure) -> None:
        ticks = [int(share * record.scenario_ticks) for share in _MOMENTS]
        panes = figure.subplots(2, len(ticks))
        wettest = max(record.true(MOISTURE).max(), _LEAST_COLOUR_RANGE)
        for row, tap in zip(panes, (Tap.TRUE, Tap.ESTIMATED), strict=True):
            for axes, tick in zip(row, ticks, strict=True):
                image = axes.imshow(whole_cut(tap, tick), vmin=0, vmax=wettest, cmap="YlGnBu")
                total = record.columns[MOISTURE, tap][tick]
                axes.set(xticks=[], yticks=[], title=f"{record.time_s[tick]:g} s: {total:.3f}")
            row[0].set_ylabel(tap.value)
        figure.colorbar(image, ax=panes, label="moisture, kg/kg")

    caption = "A cut at mid-width, with the fibre running left to right. Above each is the chip's total moisture."
    return Plot("Moisture through the chip", caption, draw, height_in=2.5)


def _claims(record: Record, dry_below: float) -> Trends:
    def during_scenario(name: str, tap: Tap = Tap.TRUE) -> FloatArray:
        return record.columns[name, tap][record.scenario]

    moisture = during_scenario(MOISTURE)
    error = np.abs(during_scenario(MOISTURE, Tap.ESTIMATED) - moisture)
    errors = (
        Curve("size of the error", error),
        Curve(f"{DRY_SIGMAS:g}σ, as the device states it", DRY_SIGMAS * during_scenario(DEVIATION), "dashed"),
    )
    factors = tuple(Curve(name.removesuffix("_factor").replace("_", " "), during_scenario(name)) for name in FACTORS)
    flags = (
        Curve("truly dry", (moisture < dry_below).astype(float), "dashed"),
        Curve(DRY, during_scenario(DRY)),
        Curve(LOST, during_scenario(LOST)),
    )
    rows = (
        TrendRow("error, kg/kg", errors, scale="log"),
        TrendRow("estimate / [model]", factors),
        TrendRow("flags", flags, tick_labels=((0, "0"), (1, "1"))),
    )
    caption = f"The chip is called dry once the estimate is {DRY_SIGMAS:g}σ below {dry_below:g} kg/kg."
    return Trends("What the filter claims", caption, rows)


def _innovations(record: Record) -> Trends:
    caption = (
        "Each reading's miss, in the standard deviations that the filter expected. A consistent filter has an rms of "
        "1, with 95% between the lines."
    )
    judged = corrected_innovations(record, record.scenario)
    if len(judged):
        caption += f" Here: {np.sqrt(np.mean(judged**2)):.2f} and {np.mean(np.abs(judged) <= _BAND_SIGMAS):.0%}."
    curve = Curve(INNOVATION, record.true(INNOVATION)[record.scenario])
    row = TrendRow("innovation, σ", (curve,), levels=(-_BAND_SIGMAS, _BAND_SIGMAS))
    return Trends("Innovation consistency", caption, (row,))
