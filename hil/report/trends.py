"""Plots against time, and of latency."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import LogLocator

from hil.analysis.metrics.estimation import estimation_error
from hil.bench.faults import fault_ticks
from hil.catalog.controllers import ESTIMATE
from hil.core import record as rec
from hil.core.record import Column, Record
from hil.core.report_items import Panel
from hil.rigfile.base import SECONDS, duration_text
from hil.rigfile.rig import SETPOINT, Rig

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BUCKETS = 1500
_MOST_ROWS = 6
_LEAST_SPAN = 0.005
"""Of a signal's range, so that a constant is not drawn as its round-off."""


def time_unit(record: Record) -> str:
    return duration_text(max(record.facts.scenario_ticks * record.facts.sample_time_s, 1.0)).split()[1]


def plot_trend(axes: Axes, record: Record, values: Column, **style: Any) -> None:
    """The scenario's part of a column. A long one is drawn by its extremes, so that no spike is lost."""
    values = values[record.scenario]
    ticks, step = (np.arange(min(len(values), 2 * _BUCKETS)), record.facts.sample_time_s / SECONDS[time_unit(record)])
    if len(values) > 2 * _BUCKETS:
        edges = np.linspace(0, len(values), _BUCKETS, endpoint=False).astype(int)
        ticks = np.repeat(edges, 2)
        values = np.column_stack([np.minimum.reduceat(values, edges), np.maximum.reduceat(values, edges)]).ravel()
    axes.plot(ticks * step, values, **style)


def stacked_axes(figure: Figure, rig: Rig, record: Record, rows: int) -> list[Axes]:
    """Rows on one time axis, with the faults shaded."""
    stack = list(figure.subplots(rows, 1, sharex=True, squeeze=False)[:, 0])
    step = rig.sample_time / SECONDS[time_unit(record)]
    for number, fault in enumerate(rig.fault):
        ticks = fault_ticks(rig, fault)
        for axes in stack:
            axes.axvspan(ticks.start * step, ticks.stop * step, facecolor="#b4231818", edgecolor="#b4231860")
        place = {"transform": stack[0].get_xaxis_transform(), "va": "top", "color": "#b42318", "fontsize": 8}
        stack[0].text(ticks.start * step, 0.98 - 0.1 * (number % 4), f" {fault.label}", **place)
    stack[-1].set_xlabel(f"time, {time_unit(record)}")
    return stack


def label(rig: Rig, name: str) -> str:
    unit = rig.signals[name].unit[:20] if name in rig.signals else ""
    return f"{name}, {unit}" if unit else name


def trends(rig: Rig, record: Record) -> Panel:
    wiring, columns = record.facts.wiring, record.columns
    moving = [name for name in (*wiring.plant_inputs, "disturbance") if name in columns and np.ptp(columns[name])]
    names = list(dict.fromkeys(filter(None, [wiring.controlled, *wiring.sensors, wiring.actuator, *moving])))

    def draw(figure: Figure) -> None:
        for axes, name in zip(stacked_axes(figure, rig, record, len(names[:_MOST_ROWS])), names, strict=False):
            if name in wiring.sensors:
                plot_trend(axes, record, columns[name + rec.MEASURED], color="#b8c4d2", lw=0.8, label="measured")
            plot_trend(axes, record, columns[name], label="true")
            if name == wiring.controlled:
                plot_trend(axes, record, columns[SETPOINT], ls="--", label="set point")
            if name == wiring.actuator and rig.fault:
                plot_trend(axes, record, columns[rec.COMMAND], ls=":", label="commanded")
            axes.set_ylabel(label(rig, name))
            (low, high), least = axes.get_ylim(), _LEAST_SPAN * rig.signals[name].span if name in rig.signals else 0
            if high - low < least:
                axes.set_ylim(low - least / 2, high + least / 2)
            if len(axes.lines) > 1:
                axes.legend(loc="best", ncols=3)

    caption = "The scenario." + (" Faults are shaded." if rig.fault else "")
    return Panel("Trends", caption, draw, 0.6 + 1.7 * len(names[:_MOST_ROWS]))


def estimates(rig: Rig, record: Record, name: str) -> Panel:
    parts, signal = record.facts.wiring.estimates[name], rig.signals.get(name)

    def draw(figure: Figure) -> None:
        top, bottom = stacked_axes(figure, rig, record, 2)
        for part in dict.fromkeys([parts[0], parts[len(parts) // 2], parts[-1]]):
            plot_trend(top, record, record.columns[part], label=f"{part}, true")
            plot_trend(top, record, record.columns[part + ESTIMATE], ls="--", label="estimate")
        top.set_ylabel(label(rig, name))
        top.legend(ncols=3)
        plot_trend(bottom, record, error := estimation_error(record, name, record.scenario), lw=0.9)
        if signal and signal.tolerance:
            bottom.axhline(signal.tolerance, color="#b42318", ls="--", label="tolerance")
            bottom.legend()
        bottom.set(ylabel="size of the error", yscale="log" if error.any() else "linear")

    return Panel(f"Estimate of {name} against the truth", "The device never sees the true value.", draw, 4.0)


def latency(record: Record, caption: str) -> Panel:
    def draw(figure: Figure) -> None:
        values = record.columns[rec.LATENCY]
        values = 1e3 * values[values > 0]
        axes = figure.subplots()
        axes.hist(values, np.geomspace(0.9 * values.min(), 1.1 * values.max(), 80).tolist(), log=True)
        if 1e3 * record.facts.deadline_s < 3 * values.max():
            axes.axvline(1e3 * record.facts.deadline_s, color="#b42318", label="deadline")
            axes.legend()
        axes.set(xscale="log", xlabel="sensors sent to actuators received, ms", ylabel="exchanges")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")

    return Panel("Latency", caption, draw, 2.4)
