"""How long the exchanges with the device took, and how that time was spent."""

from __future__ import annotations

import math

import numpy as np

from hil.analysis.metrics.device import MAX_LATENCY, latency_clock, wire_time_s
from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.core.record import Diagnostic, Record
from hil.core.result import Result
from hil.report.charts import Axis, Budget, Chart, Line, PageItem, Pane, Share

_MS_PER_S = 1000
_BINS = 80

# On a logarithmic axis, an empty bin is drawn at this count.
_EMPTY = 0.5

# A deadline that is further off than this many times the worst latency would squeeze the histogram.
_FARTHEST_DEADLINE = 3


def latency_items(record: Record, result: Result) -> list[PageItem]:
    """Show the budget and the histogram of latency, if any was measured."""
    if not result.metrics.get(MAX_LATENCY):
        return []
    return [_budget(record), _histogram(record, result)]


def judged_latency_s(record: Record) -> FloatArray:
    """Return each exchange's latency as the metrics count it. It is NaN where there was no exchange."""
    return np.maximum(record.diagnostics[Diagnostic.LATENCY_S], wire_time_s(record, record.diagnostics), dtype=float)


def _budget(record: Record) -> Budget:
    latency_s = judged_latency_s(record)
    tick = int(np.nanargmax(latency_s))
    worst_s = float(latency_s[tick])
    deadline_s = record.deadline_s
    slack = ("Slack", deadline_s - worst_s, "What is left of the deadline")
    shares = tuple(
        Share(name, duration_text(time_s), time_s / deadline_s, source)
        for name, time_s, source in (*_parts(record, tick, worst_s), slack)
    )
    caption = f"The slowest exchange, at tick {tick:,}, against a deadline of {duration_text(deadline_s)}."
    return Budget("Latency budget", f"{caption} {latency_clock(record)}", shares)


def _parts(record: Record, tick: int, latency_s: float) -> list[tuple[str, float, str]]:
    """Split one exchange as far as the record can: a name, a time, and where that comes from."""
    device = record.device
    if device.has_board_time:
        clock = "The emulated board's clock"
        step_s = float(record.diagnostics[Diagnostic.STEP_CYCLES][tick]) / (device.clock_hz or math.inf)
        if not 0 < step_s <= latency_s:
            return [("Wire and step", latency_s, f"{clock}. The step was not timed by itself")]
        return [
            ("Wire", latency_s - step_s, f"{clock}: the frames, the pauses between them, and their handling"),
            ("Step", step_s, f"{clock}: the cycles of the control step"),
        ]
    clock = "This computer's clock"
    if wire_s := float(wire_time_s(record, record.diagnostics)[tick]):
        return [
            ("Wire", wire_s, "Computed from the bytes and the baud rate, not measured"),
            ("Step and the rest", latency_s - wire_s, f"{clock}: what it took beyond that"),
        ]
    return [("Wire and step", latency_s, f"{clock}, which cannot tell them apart")]


def _histogram(record: Record, result: Result) -> Chart:
    latency_s = judged_latency_s(record)
    latency_ms = _MS_PER_S * latency_s[latency_s > 0]
    edges_ms = np.geomspace(0.9 * latency_ms.min(), 1.1 * latency_ms.max(), _BINS)
    counts = np.maximum(np.histogram(latency_ms, edges_ms)[0], _EMPTY)
    height = Axis("exchanges", _EMPTY, 2 * float(counts.max()), is_log=True)
    lines = [Line("", np.repeat(edges_ms, 2), np.array([_EMPTY, *np.repeat(counts, 2), _EMPTY]))]
    longest_ms = float(edges_ms[-1])
    deadline_ms = _MS_PER_S * record.deadline_s
    if deadline_ms < _FARTHEST_DEADLINE * longest_ms:
        lines.append(Line("deadline", np.full(2, deadline_ms), np.array([height.low, height.high]), "limit"))
        longest_ms = max(longest_ms, 1.1 * deadline_ms)
    width = Axis("sensors sent to actuators received, ms", float(edges_ms[0]), longest_ms, is_log=True)
    caption = (
        f"Median {result.metrics['latency.p50_ms']:.3g} ms, "
        f"worst {result.metrics[MAX_LATENCY]:.3g} ms. {latency_clock(record)}"
    )
    return Chart("Latency", caption, (Pane(width, height, tuple(lines)),))
