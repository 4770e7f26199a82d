"""For each family of metrics, the curve that it is measured on, with a requirement's limit drawn."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from hil.analysis.examination import Examination
from hil.analysis.metrics.device import wire_time_s
from hil.analysis.metrics.estimation import estimation_error, settling_band
from hil.analysis.metrics.tracking import steps_and_bands
from hil.core.arrays import BoolArray, FloatArray
from hil.core.record import Diagnostic
from hil.core.report_items import Curve, TrendRow
from hil.core.requirements import MetricLimit
from hil.core.signals import Loop
from hil.report.explain.moment import Moment, in_window, with_limits
from hil.report.latency import judged_latency_s
from hil.report.trends import loop_rows, signal_row
from hil.report.wording import loop_named, metric_parts, metric_term

_MS_PER_S = 1000

# The rise time runs between these fractions of the step.
_RISE_FROM = 0.1
_RISE_TO = 0.9

_WORST = "The marked moment is where the value was measured."
_OVER_THE_WINDOW = "The limit is on a figure of many ticks together, and not on each one."
_PASSED_THE_LIMIT = "The marked moment is where the total passed its limit."

# The metrics that count ticks, and what they count.
_COUNTED = {
    "latency.missed_deadlines": Diagnostic.MISSED_DEADLINE,
    "firmware.mismatches": Diagnostic.MISMATCH,
    "firmware.saturations": Diagnostic.SATURATIONS,
}


def metric_moment(examination: Examination, limit: MetricLimit, value: float) -> Moment | None:
    """Return the moment of a metric that was measured. One that is of no trace, such as an image's size, has none."""
    family, subject, figure = metric_parts(limit.metric)
    moments = _Moments(examination, limit, value)
    loop = loop_named(examination.rig, subject)
    if family == "signal":
        return moments.of_signal(subject, figure)
    if family == "tracking" and loop:
        return moments.of_tracking(loop, figure)
    if family == "estimation" and subject in examination.rig.estimates:
        return moments.of_estimate(subject, figure)
    if limit.metric in _COUNTED:
        return moments.of_count(_COUNTED[limit.metric]) if value else None
    if family == "latency":
        return moments.of_latency()
    return None


class _Moments:
    """One measured limit, and the ways to show it."""

    def __init__(self, examination: Examination, limit: MetricLimit, value: float) -> None:
        self._rig = examination.rig
        self._case = examination.case
        self._record = examination.record
        self._limit = limit
        self._value = value
        self._window = examination.case.window_ticks(limit)
        self._bounds = [bound for bound in (limit.min, limit.above, limit.max, limit.below) if bound is not None]

    def of_signal(self, name: str, figure: str) -> Moment:
        """Show a statistic of a signal."""
        row = signal_row(self._rig, self._record, name)
        values = self._record.true(name)[self._window]
        changes = np.diff(values, prepend=values[0])
        if figure == "travel":
            return self._total(np.abs(changes), self._window, [row])
        if figure == "reversals":
            moves = np.flatnonzero(changes)
            turns = np.zeros(len(values))
            turns[moves[1:]] = np.diff(np.sign(changes[moves])) != 0
            return self._total(turns, self._window, [row])
        rows = [self._limited(row)]
        if figure == "mean":
            return Moment(rows, _OVER_THE_WINDOW)
        positions = {"min": int(values.argmin()), "max": int(values.argmax()), "final": len(values) - 1}
        return Moment(rows, _WORST, self._window.start + positions[figure])

    def of_tracking(self, loop: Loop, figure: str) -> Moment:
        """Show a loop against its set point."""
        record = self._record
        window = self._window
        process_row, *others = loop_rows(self._rig, record, loop)
        setpoint = record.true(loop.setpoint or "")[record.scenario]
        error = record.true(loop.process_value)[record.scenario] - setpoint
        steps, bands = steps_and_bands(self._rig, self._case, record, loop)
        if figure == "iae":
            return self._total(np.abs(error[window]) * record.sample_time_s, window, [process_row, *others])
        if figure == "overshoot_pct":
            overshoot_pct = np.where(steps != 0, 100 * error / steps, np.nan)
            limits = [np.where(steps != 0, setpoint + steps * bound / 100, np.nan) for bound in self._bounds]
            row = with_limits(process_row, [in_window(record, window, limit[window]) for limit in limits])
            return Moment([row, *others], _WORST, self._tick_of_value(overshoot_pct, window))
        if figure == "settling_s":
            edges = [in_window(record, window, (setpoint + side * bands)[window]) for side in (1, -1)]
            return self._settling([with_limits(process_row, edges, "band"), *others], np.abs(error) > bands, steps)
        if figure == "rise_s":
            return self._rise([process_row, *others], 1 + error / steps, steps)
        offsets = [side * bound for bound in self._bounds for side in (1, -1)]
        row = with_limits(process_row, [in_window(record, window, setpoint[window] + offset) for offset in offsets])
        if figure == "max_abs_error":
            return Moment([row, *others], _WORST, self._tick_of_value(np.abs(error), window))
        return Moment([row, *others], _OVER_THE_WINDOW)

    def of_estimate(self, name: str, figure: str) -> Moment:
        """Show the size of an estimate's error."""
        estimate = self._rig.estimates[name]
        error = estimation_error(self._record, estimate.parts, self._record.scenario)
        row = TrendRow(f"error in the estimate of {name}", (Curve("size", error),), "log")
        if figure == "settling_s":
            band = settling_band(estimate, self._record, self._window)
            row = with_limits(row, [in_window(self._record, self._window, band)], "band")
            return self._settling([row], error > band, None)
        if figure != "rms":
            return Moment([row], "")
        second_half = slice(self._window.stop // 2, self._window.stop)
        return Moment([self._limited(row, self._window if self._limit.window_s else second_half)], _OVER_THE_WINDOW)

    def of_count(self, diagnostic: Diagnostic) -> Moment:
        """Show a count as it grows."""
        ticks = self._ticks_of_diagnostics()
        counts = self._record.diagnostics[diagnostic].astype(float)
        if diagnostic is Diagnostic.MISSED_DEADLINE:
            counts = np.maximum(counts, wire_time_s(self._record, self._record.diagnostics) > self._record.deadline_s)
        return self._total(counts[ticks], ticks, [])

    def of_latency(self) -> Moment:
        """Show each exchange's latency."""
        ticks = self._ticks_of_diagnostics()
        latency_ms = _MS_PER_S * judged_latency_s(self._record)
        row = self._limited(TrendRow("latency, ms", (Curve("each exchange", latency_ms),)), ticks)
        return Moment([row], _WORST, self._tick_of_value(latency_ms, ticks))

    def _ticks_of_diagnostics(self) -> slice:
        """With no window, a metric of the device covers the tests after the scenario too."""
        return self._window if self._limit.window_s else slice(0, self._record.segments[-1].stop)

    def _limited(self, row: TrendRow, ticks: slice | None = None) -> TrendRow:
        return with_limits(row, [in_window(self._record, ticks or self._window, bound) for bound in self._bounds])

    def _tick_of_value(self, values: FloatArray, ticks: slice) -> int:
        """Return where a curve is nearest to the value that was measured."""
        return int(ticks.start + np.nan_to_num(np.abs(values[ticks] - self._value), nan=np.inf).argmin())

    def _total(self, increments: FloatArray, ticks: slice, context: list[TrendRow]) -> Moment:
        totals = np.cumsum(increments)
        term = metric_term(self._limit.metric, self._rig)
        label = f"{term.words}, {term.unit}" if term.unit else term.words
        row = self._limited(TrendRow(label, (Curve("so far", in_window(self._record, ticks, totals)),)), ticks)
        is_over = totals > (math.inf if self._limit.max is None else self._limit.max)
        is_over |= totals >= (math.inf if self._limit.below is None else self._limit.below)
        if not is_over.any():
            return Moment([row, *context], "The limit is on the total at the end.")
        return Moment([row, *context], _PASSED_THE_LIMIT, ticks.start + int(is_over.argmax()))

    def _deadlines(self, start: int) -> tuple[tuple[str, float], ...]:
        return tuple(("limit", start + bound / self._record.sample_time_s) for bound in self._bounds)

    def _settling(self, rows: list[TrendRow], is_outside: BoolArray, steps: FloatArray | None) -> Moment:
        """Find the step or the load whose error took as long to settle as was measured."""
        window = self._window
        starts = {window.start}
        if steps is not None:
            points = [point for wave in self._case.stimuli.values() for point in (*wave.steps, *wave.ramps)]
            starts |= {self._case.tick_at(time_s) for time_s, _ in points}
        moment = Moment(rows, "It never left its band." if not self._value else "It does not stay within its band.")
        if not 0 < self._value < math.inf:
            return moment
        ticks = round(self._value / self._record.sample_time_s)
        for start in sorted(starts):
            settled = start + ticks
            if window.start <= start and settled < window.stop and is_outside[settled - 1] > is_outside[settled]:
                caption = "The marked moment is when it entered its band for good."
                return Moment(rows, caption, settled, (("start", start),), self._deadlines(start))
        return replace(moment, caption="")

    def _rise(self, rows: list[TrendRow], progress: FloatArray, steps: FloatArray) -> Moment:
        """Find the step whose rise is nearest to the one that was measured."""
        changes = [tick for tick in np.flatnonzero(np.diff(steps, prepend=0)) if tick >= self._window.start]
        edges = [*(tick for tick in changes if tick < self._window.stop), self._window.stop]
        rises = []
        for start, stop in itertools.pairwise(edges):
            part = progress[start:stop]
            if part.max() >= _RISE_TO:
                rises.append([int(start + (part >= level).argmax()) for level in (_RISE_FROM, _RISE_TO)])
        if not rises or math.isinf(self._value):
            return Moment(rows, "")
        ticks = self._value / self._record.sample_time_s
        start, end = min(rises, key=lambda rise: abs(rise[1] - rise[0] - ticks))
        caption = f"The marked moment is when it had covered {_RISE_TO:.0%} of the step."
        return Moment(rows, caption, end, ((f"{_RISE_FROM:.0%} of the step", start),), self._deadlines(start))
