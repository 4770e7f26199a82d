"""Drawing rows of curves against time."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import SECONDS, duration_text
from hil.core.report_items import Plot, Timeline, TrendRow, Trends

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RED = "#b42318"
_FAULT_COLOUR = "#9a6200"
_CURVE_STYLES: dict[str, dict[str, Any]] = {
    "solid": {},
    "dashed": {"linestyle": "--"},
    "dotted": {"linestyle": ":"},
    "faint": {"color": "#b8c4d2", "linewidth": 0.8},
}

_ROW_HEIGHT_IN = 1.7
_AXIS_HEIGHT_IN = 0.6
_HEIGHT_PER_LABEL_IN = 0.2
_LEAST_ROW_HEIGHT_IN = 0.7

# More than a plot has pixels. A longer curve is drawn by its extremes in this many stretches.
_BUCKETS = 1500

# Beyond this size a value has run away, and arithmetic on an axis that held it would overflow.
_LARGEST_DRAWN = 1e100

# What fits beside a row, and above the first.
_LABEL_WIDTH = 22
_NOTE_WIDTH = 30
_MOST_NOTES = 12
_NOTE_LINES = 3
_MOST_TICK_LABELS = 12


def time_unit(duration_s: float) -> str:
    """Return the unit in which to draw so long a time: seconds, or a larger one."""
    return duration_text(max(duration_s, 1.0)).split()[1]


def plot_curve(axes: Axes, values: FloatArray, tick_length: float, **style: Any) -> None:
    """Draw a value for each tick. A long curve is drawn by its extremes, so that no spike is lost."""
    values = np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)
    ticks = np.arange(len(values))
    if len(values) > 2 * _BUCKETS:
        edges = np.linspace(0, len(values), _BUCKETS, endpoint=False).astype(int)
        extremes = [np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)]
        ticks = np.repeat(edges, 2)
        values = np.column_stack(extremes).ravel()
    axes.plot(ticks * tick_length, values, **style)


def trends_plot(trends: Trends) -> Plot:
    """Make the plot of some trends, with the faults shaded and the broken requirements marked."""
    heights_in = [_row_height_in(row) for row in trends.rows]
    timeline = trends.timeline
    ticks = max(len(curve.values) for row in trends.rows for curve in row.curves)
    unit = time_unit(ticks * timeline.sample_time_s) if timeline else "ticks"
    tick_length = timeline.sample_time_s / SECONDS[unit] if timeline else 1.0

    def draw(figure: Figure) -> None:
        stack = list(figure.subplots(len(heights_in), 1, sharex=True, squeeze=False, height_ratios=heights_in)[:, 0])
        for axes, row in zip(stack, trends.rows, strict=True):
            _draw_row(axes, row, tick_length)
        if timeline:
            _mark_events(stack, timeline, SECONDS[unit])
        stack[-1].set_xlabel(f"time, {unit}")
        figure.align_ylabels(stack)

    return Plot(trends.title, trends.caption, draw, _AXIS_HEIGHT_IN + sum(heights_in))


def _row_height_in(row: TrendRow) -> float:
    if not row.tick_labels:
        return _ROW_HEIGHT_IN
    return max(_LEAST_ROW_HEIGHT_IN, _HEIGHT_PER_LABEL_IN * min(len(row.tick_labels) + 1, _MOST_TICK_LABELS))


def _draw_row(axes: Axes, row: TrendRow, tick_length: float) -> None:
    drawstyle = "steps-post" if row.tick_labels else "default"
    for curve in row.curves:
        plot_curve(
            axes, curve.values, tick_length, label=curve.label, drawstyle=drawstyle, **_CURVE_STYLES[curve.style]
        )
    for level in row.levels:
        axes.axhline(level, color=RED, linestyle="--", linewidth=0.9)
    if row.scale != "log" or any((curve.values > 0).any() for curve in row.curves):
        axes.set_yscale(row.scale)
    if row.tick_labels:
        _label_codes(axes, row)
    else:
        axes.set_ylabel(textwrap.fill(row.label, _LABEL_WIDTH))
        low, high = axes.get_ylim()
        if high - low < row.least_span:
            axes.set_ylim(low - row.least_span / 2, high + row.least_span / 2)
    if len(row.curves) > 1:
        axes.legend(loc="best", ncols=min(len(row.curves), 4))


def _label_codes(axes: Axes, row: TrendRow) -> None:
    """A flag's row is too low for a name beside it, so the name stands above."""
    axes.set_title(row.label, loc="center", fontsize="medium", pad=2)
    if len(row.tick_labels) <= _MOST_TICK_LABELS:
        codes, labels = zip(*row.tick_labels, strict=True)
        axes.set_yticks(codes, labels, parse_math=False)
        axes.update_datalim([(0, min(codes)), (0, max(codes))])
    axes.margins(y=0.15)


def _mark_events(stack: list[Axes], timeline: Timeline, unit_s: float) -> None:
    notes = []
    for label, time_s in timeline.violations:
        for axes in stack:
            axes.axvline(time_s / unit_s, color=RED, linewidth=1.0)
        notes.append((f"{label} broken", time_s, RED))
    for label, start_s, end_s in timeline.faults:
        for axes in stack:
            axes.axvspan(
                start_s / unit_s, end_s / unit_s, facecolor=(_FAULT_COLOUR, 0.1), edgecolor=(_FAULT_COLOUR, 0.4)
            )
        notes.append((label, start_s, _FAULT_COLOUR))

    top = stack[0]
    middle = sum(top.get_xlim()) / 2
    in_time_order = sorted(notes[:_MOST_NOTES], key=lambda note: note[1])
    for number, (text, time_s, colour) in enumerate(in_time_order):
        top.annotate(
            text[:_NOTE_WIDTH],
            xy=(time_s / unit_s, 1),
            xycoords=top.get_xaxis_transform(),
            xytext=(0, 2 + 10 * (number % _NOTE_LINES)),
            textcoords="offset points",
            horizontalalignment="left" if time_s / unit_s < 1.6 * middle else "right",
            color=colour,
            fontsize="small",
        )
