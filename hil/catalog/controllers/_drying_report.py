"""The metrics and plots of the drying filter, from what the device sent."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from firmware.blocks.station import HOLDING
from hil.catalog.controllers import ESTIMATE
from hil.catalog.dryer.filter_kernel import DRY_SIGMAS
from hil.core.record import Record
from hil.core.report_items import Exhibit, Panel
from hil.rigfile.rig import Rig
from plant_sim.dryer.grid import Floats
from plant_sim.dryer.simulation import MOISTURE, SECTION, SECTION_SHAPE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEVIATION, DRY, LOST, INNOVATION = "moisture_deviation", "dry", "lost", "innovation"
FACTORS = ("heat_transfer_factor", "mass_transfer_factor")
METRICS = tuple(
    f"drying.{name}" for name in ("lost_ticks", "false_dry_ticks", "dry_delay_s", "innovation_rms", "error_sigmas")
)
_MOMENTS = (0.02, 0.1, 0.2, 0.35, 0.55)
"""Shares of the run at which the section is shown."""


def metrics(record: Record, ticks: slice, dry_below: float) -> dict[str, float]:
    if LOST not in record.columns:
        return {}  # someone else's device, behind a register map
    column = {name: values[ticks] for name, values in record.columns.items()}
    truly_dry, called_dry = column[MOISTURE] < dry_below, column[DRY] > 0
    error = np.abs(column[MOISTURE + ESTIMATE] - column[MOISTURE])
    sigmas = np.divide(error, column[DEVIATION], out=np.full_like(error, math.inf), where=column[DEVIATION] > 0)
    innovations, delay_s = column[INNOVATION][column[HOLDING] == 0], None
    if truly_dry.any():
        overdue = (truly_dry & ~called_dry)[truly_dry.argmax() :]
        delay_s = math.inf if overdue[-1] else len(np.trim_zeros(overdue, "b")) * record.facts.sample_time_s
    values = (
        np.count_nonzero(column[LOST]),
        np.count_nonzero(called_dry & ~truly_dry),
        delay_s,
        np.sqrt(np.mean(innovations**2)) if len(innovations) else None,
        np.sqrt(np.mean(sigmas**2)),
    )
    return {name: float(value) for name, value in zip(METRICS, values, strict=True) if value is not None}


def exhibits(rig: Rig, record: Record, dry_below: float) -> list[Exhibit]:
    if LOST not in record.columns:
        return []
    return [_section(record), _confidence(rig, record, dry_below), _innovations(rig, record)]


def _section(record: Record) -> Panel:
    def whole(suffix: str, tick: int) -> Floats:
        quarter = np.reshape([record.columns[name + suffix][tick] for name in SECTION], SECTION_SHAPE)
        half = np.vstack([quarter, quarter[::-1]])
        return np.hstack([half, half[:, -2::-1]]).T

    def draw(figure: Figure) -> None:
        ticks = [int(share * record.facts.scenario_ticks) for share in _MOMENTS]
        panes, top = figure.subplots(2, len(ticks)), max(record.columns[MOISTURE].max(), 0.01)
        for row, suffix, name in zip(panes, ("", ESTIMATE), ("true", "estimated"), strict=True):
            for axes, tick in zip(row, ticks, strict=True):
                image = axes.imshow(whole(suffix, tick), vmin=0, vmax=top, cmap="YlGnBu")
                total = record.columns[MOISTURE + suffix][tick]
                axes.set(xticks=[], yticks=[], title=f"{record.time_s[tick]:g} s: {total:.3f}")
            row[0].set_ylabel(name)
        figure.colorbar(image, ax=panes, label="moisture, kg/kg")

    caption = "A cut at mid-width, with the fibre running left to right. Above each is the chip's total moisture."
    return Panel("Moisture through the chip", caption, draw, 2.5)


def _confidence(rig: Rig, record: Record, dry_below: float) -> Panel:
    def draw(figure: Figure) -> None:
        from hil.report.trends import plot_trend, stacked_axes

        top, middle, bottom = stacked_axes(figure, rig, record, 3)
        columns, band = record.columns, DRY_SIGMAS * record.columns[DEVIATION]
        plot_trend(top, record, columns[MOISTURE + ESTIMATE] - columns[MOISTURE], label="estimate − truth")
        plot_trend(top, record, band, color="C4", ls="--", label=f"±{DRY_SIGMAS:g}σ, as the device states it")
        plot_trend(top, record, -band, color="C4", ls="--")
        top.set_yscale("symlog", linthresh=0.01)
        top.set_ylabel("error, kg/kg")
        for name in FACTORS:
            plot_trend(middle, record, columns[name], label=name.removesuffix("_factor").replace("_", " "))
        middle.set_ylabel("estimate / [model]")
        plot_trend(
            bottom, record, (columns[MOISTURE] < dry_below).astype(float), color="C4", ls="--", label="truly dry"
        )
        plot_trend(bottom, record, columns[DRY], color="C2", label=DRY)
        plot_trend(bottom, record, columns[LOST], color="#b42318", label=LOST)
        bottom.set(ylabel="flags", yticks=[0, 1])
        for axes in (top, middle, bottom):
            axes.legend(ncols=3)

    caption = f"The chip is called dry once the estimate is {DRY_SIGMAS:g}σ below {dry_below:g} kg/kg."
    return Panel("What the filter claims", caption, draw, 5.0)


def _innovations(rig: Rig, record: Record) -> Panel:
    values = record.columns[INNOVATION][record.scenario]
    judged = values[record.columns[HOLDING][record.scenario] == 0]

    def draw(figure: Figure) -> None:
        from hil.report.trends import plot_trend, stacked_axes

        (axes,) = stacked_axes(figure, rig, record, 1)
        axes.axhspan(-2, 2, color="#2e8b5718")
        plot_trend(axes, record, values, lw=0.9)
        axes.set(ylabel="innovation, σ", ylim=(-4.3, 4.3))

    caption = (
        "Each reading's miss, in the standard deviations that the filter expected. A consistent filter has an rms of "
        "1, with 95% inside the band."
    )
    if len(judged):
        caption += f" Here: {np.sqrt(np.mean(judged**2)):.2f} and {np.mean(np.abs(judged) <= 2):.0%}."
    return Panel("Innovation consistency", caption, draw, 2.4)
