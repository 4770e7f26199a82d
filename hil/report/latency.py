"""How long the exchanges with the device took."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import LogLocator

from hil.analysis.metrics.device import MAX_LATENCY, latency_clock, wire_time_s
from hil.core.durations import duration_text
from hil.core.record import Diagnostic, Record
from hil.core.report_items import Plot
from hil.core.result import Result
from hil.report.time_plots import RED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MS_PER_S = 1000
_BINS = 80

# A deadline that is further off than this many times the worst latency would squeeze the histogram.
_FARTHEST_DEADLINE = 3


def latency_plots(record: Record, result: Result) -> list[Plot]:
    """Plot the histogram of latency, if any was measured."""
    latency_s = np.maximum(record.diagnostics[Diagnostic.LATENCY_S], wire_time_s(record, record.diagnostics))
    latency_ms = _MS_PER_S * latency_s[latency_s > 0]
    deadline_ms = _MS_PER_S * record.deadline_s
    if result.metrics.get(MAX_LATENCY) is None or not len(latency_ms):
        return []

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        edges_ms = np.geomspace(0.9 * latency_ms.min(), 1.1 * latency_ms.max(), _BINS)
        axes.stairs(np.histogram(latency_ms, edges_ms)[0], edges_ms, fill=True)
        if deadline_ms < _FARTHEST_DEADLINE * latency_ms.max():
            axes.axvline(deadline_ms, color=RED, label="deadline")
            axes.legend()
        axes.set(xscale="log", xlabel="sensors sent to actuators received, ms", yscale="log", ylabel="exchanges")
        axes.set_ylim(bottom=0.5)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")

    return [Plot("Latency", _caption(record, result), draw, height_in=2.4)]


def _caption(record: Record, result: Result) -> str:
    metrics = result.metrics
    return (
        f"Median {metrics['latency.p50_ms']:.3g} ms, worst {metrics[MAX_LATENCY]:.3g} ms, "
        f"against a deadline of {duration_text(record.deadline_s)}. {latency_clock(record)}"
    )
