"""What the commands that read a log share: their files, and plots of logged signals and residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import SECONDS
from hil.core.report_items import Plot, ReportItem, Table
from hil.core.result import Result
from hil.report.page import page
from hil.report.values import value_text
from hil.storage.folder import REPORT, TRACE, write_verdict
from hil.storage.logs.log import Log
from plant_sim.identify.noise import CONFIDENCE, Whiteness

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A page shows no more than this many points of a curve, rows of a plot, and characters of a row's label.
_MOST_POINTS = 3000
_MOST_ROWS = 8
_LONGEST_LABEL = 28

# A curve with values at less than this fraction of the samples, such as a laboratory's, is drawn as dots.
_SPARSE = 0.7

# The time axis is in the largest unit of which the log has this many.
_FEWEST_OF_UNIT = 5

SHADE = "#2e8b57"


def write_findings(
    folder: Path, title: str, lead: Sequence[str], items: Sequence[ReportItem], result: Result, details: dict[str, Any]
) -> Result:
    """Write the report, and last the verdict. Return the result with the report's path."""
    rows = tuple((name, value_text(value, name)) for name, value in result.metrics.items() if value is not None)
    (folder / REPORT).write_text(page(title, lead, [*items, Table("All metrics", rows)], result), "utf-8")
    write_verdict(folder, title, result, details)
    return replace(result, report=folder / REPORT)


def write_trace(folder: Path, trace: Mapping[str, FloatArray]) -> None:
    """Write `trace.csv`, unless there are no columns."""
    if trace:
        with (folder / TRACE).open("w", encoding="utf-8") as file:
            file.write(",".join(trace) + "\n")
            np.savetxt(file, np.column_stack(list(trace.values())), fmt="%.10g", delimiter=",")


def sample_times_s(log: Log) -> FloatArray:
    """Return the time of each sample, from zero."""
    return np.arange(log.samples, dtype=float) * log.sample_time_s


def time_unit(span_s: float) -> str:
    """Choose the unit for a time axis of this length."""
    return next((unit for unit in ("d", "h", "min") if span_s >= _FEWEST_OF_UNIT * SECONDS[unit]), "s")


def series_plot(
    title: str, caption: str, log: Log, rows: Mapping[str, Mapping[str, FloatArray]], scored_from: int | None = None
) -> Plot:
    """Plot curves against a log's time.

    Args:
        title: The plot's.
        caption: Likewise.
        log: It gives the time axis.
        rows: By each row's label, its curves by their names. A curve is NaN in gaps.
        scored_from: The first sample of a stretch to shade.
    """
    shown = list(rows.items())[:_MOST_ROWS]
    unit = time_unit(log.samples * log.sample_time_s)
    time = sample_times_s(log) / SECONDS[unit]

    def draw(figure: Figure) -> None:
        stack = figure.subplots(len(shown), 1, sharex=True, squeeze=False)[:, 0]
        for axes, (label, curves) in zip(stack, shown, strict=True):
            for name, values in curves.items():
                _draw_curve(axes, name, time, values)
            if scored_from is not None:
                axes.axvspan(time[scored_from], time[-1], color=SHADE, alpha=0.08, lw=0)
            axes.set_ylabel(label[:_LONGEST_LABEL])
            if len(curves) > 1:
                axes.legend(loc="upper left", ncols=len(curves))
        stack[-1].set(xlabel=f"time, {unit}", xlim=(0, time[-1]))

    return Plot(title, caption, draw, height_in=0.6 + 1.6 * len(shown))


def whiteness_plot(tests: Mapping[str, Whiteness]) -> Plot:
    """Plot the autocorrelation of each sensor's residual."""

    def draw(figure: Figure) -> None:
        row = figure.subplots(1, len(tests), squeeze=False)[0]
        for axes, (name, test) in zip(row, tests.items(), strict=True):
            axes.axhspan(-test.limit, test.limit, color=SHADE, alpha=0.15, lw=0)
            axes.bar(np.arange(1, len(test.correlations) + 1), test.correlations, width=0.4)
            axes.set(xlabel="lag, samples", ylabel="correlation", title=f"{name}: p = {test.p_value:.2g}")
            axes.locator_params(axis="x", integer=True)

    caption = f"White noise stays in the shaded band at {CONFIDENCE:.0%} of lags. p is that of Ljung and Box's test."
    return Plot("Whiteness of the residual", caption, draw, height_in=2.4)


def _draw_curve(axes: Axes, name: str, time: FloatArray, values: FloatArray) -> None:
    known = np.flatnonzero(np.isfinite(values))
    style = "." if len(known) < _SPARSE * len(values) else "-"
    drawn = known[:: len(known) // _MOST_POINTS + 1]
    axes.plot(time[drawn], values[drawn], style, label=name, lw=1.0, ms=3)
