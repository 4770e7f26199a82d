"""What the commands that read a log share: their files, and plots of logged signals and residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.core.record import Column
from hil.core.report_items import Exhibit, Panel, Table
from hil.core.result import Result
from hil.report.page import page, value_text
from hil.rigfile.base import SECONDS
from hil.storage.folder import REPORT, TRACE, write_verdict
from hil.storage.logs.log import Log
from plant_sim.identify.noise import CONFIDENCE, Whiteness

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS, _MOST_AXES = 3000, 8


def write_findings(
    folder: Path, title: str, lead: Sequence[str], exhibits: Sequence[Exhibit], result: Result, details: dict[str, Any]
) -> Result:
    """The trace, the report, and last the verdict."""
    if result.trace:
        with (folder / TRACE).open("w", encoding="utf-8") as file:
            file.write(",".join(result.trace) + "\n")
            np.savetxt(file, np.column_stack(list(result.trace.values())), "%.10g", ",")
    rows = tuple((name, value_text(value, name)) for name, value in result.metrics.items() if value is not None)
    (folder / REPORT).write_text(page(title, lead, [*exhibits, Table("All metrics", rows)], result), "utf-8")
    write_verdict(folder, title, result, details)
    return replace(result, report=folder / REPORT)


def time_axis(log: Log) -> Column:
    return np.arange(log.samples, dtype=float) * log.sample_time_s


def series_panel(
    title: str, caption: str, log: Log, plots: Mapping[str, Mapping[str, Column]], scored_from: int | None = None
) -> Panel:
    """One plot for each label, with its named curves. Samples from `scored_from` on are shaded."""
    span_s, shown = log.samples * log.sample_time_s, list(plots.items())[:_MOST_AXES]
    unit = next((unit for unit in ("d", "h", "min") if span_s >= 5 * SECONDS[unit]), "s")
    time = time_axis(log) / SECONDS[unit]

    def draw(figure: Figure) -> None:
        stack = figure.subplots(len(shown), 1, sharex=True, squeeze=False)[:, 0]
        for axes, (label, curves) in zip(stack, shown, strict=True):
            for name, values in curves.items():
                kept = np.flatnonzero(np.isfinite(values))
                sparse, kept = len(kept) < 0.7 * len(values), kept[:: len(kept) // _MOST_POINTS + 1]
                axes.plot(time[kept], values[kept], "." if sparse else "-", label=name, lw=1.0, ms=3)
            if scored_from is not None:
                axes.axvspan(time[scored_from], time[-1], color="#2e8b57", alpha=0.08, lw=0)
            axes.set_ylabel(label[:28])
            if len(curves) > 1:
                axes.legend(loc="upper left", ncols=len(curves))
        stack[-1].set(xlabel=f"time, {unit}", xlim=(0, time[-1]))

    return Panel(title, caption, draw, 0.6 + 1.6 * len(shown))


def whiteness_panel(tests: Mapping[str, Whiteness]) -> Panel:
    def draw(figure: Figure) -> None:
        for axes, (name, test) in zip(figure.subplots(1, len(tests), squeeze=False)[0], tests.items(), strict=True):
            axes.axhspan(-test.limit, test.limit, color="#2e8b57", alpha=0.15, lw=0)
            axes.bar(np.arange(1, len(test.correlations) + 1), test.correlations, 0.4)
            axes.set(xlabel="lag, samples", ylabel="correlation", title=f"{name}: p = {test.p_value:.2g}")
            axes.locator_params(axis="x", integer=True)

    caption = f"White noise stays in the shaded band at {CONFIDENCE:.0%} of lags. p is that of Ljung and Box's test."
    return Panel("Whiteness of the residual", caption, draw, 2.4)
