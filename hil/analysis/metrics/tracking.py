"""Each loop's true process value against its set point."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.analysis.stability.behaviour import allowed_amplitude
from hil.analysis.stability.response_time import ResponseTime
from hil.core.arrays import FloatArray
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.record import Record
from hil.core.rig import Rig
from hil.core.signals import Loop, Source

FIGURES = ("mean_abs_error", "overshoot_pct", "settling_s", "iae", "max_abs_error", "rise_s", "steady_state_error")

# Where a signal states no tolerance, it has settled within this fraction of the step or, with no step, of its range.
_STEP_BAND = 0.02
_RANGE_BAND = 0.005

# An error has settled if it stays in its band for this last part of the time. The steady state is measured there too.
_FINAL_FRACTION = 0.1

# The rise time runs between these fractions of the step.
_RISE_FROM = 0.1
_RISE_TO = 0.9

# A response is still under way if its last quarter has gained this fraction of the step on the quarter before.
_STILL_RISING = 0.05
_QUARTERS = 4


def prefixes(rig: Rig, loop: Loop) -> list[str]:
    """Return how the names of a loop's tracking metrics begin. A rig's only loop need not be named."""
    named = [f"tracking.{loop.name}."] if loop.name else []
    return [*named, "tracking."] if len(rig.loops) == 1 else named


def metric_names(rig: Rig) -> list[str]:
    """List the tracking metrics of a rig."""
    return [prefix + figure for loop in rig.loops for prefix in prefixes(rig, loop) for figure in FIGURES]


def settling_ticks(error: FloatArray, band: float) -> float:
    """Count the ticks until an error stays within a band. That is infinite if its last tenth does not."""
    is_within = (error >= -band) & (error <= band)
    ticks = 0 if is_within.all() else len(error) - int(is_within[::-1].argmin())
    return math.inf if ticks > (1 - _FINAL_FRACTION) * len(error) else ticks


def tracking_metrics(
    rig: Rig, case: Case, record: Record, ticks: slice, response_times: Mapping[Loop, ResponseTime]
) -> Measurements:
    """Measure each loop over some ticks of the scenario."""
    measurements: Measurements = {}
    for loop in rig.loops:
        if reason := _why_untested(rig, case, record, loop):
            figures = dict.fromkeys(FIGURES, Measurement(untested=reason))
        else:
            figures = _Tracking(rig, case, record, loop, response_times.get(loop)).figures(ticks)
        for prefix in prefixes(rig, loop):
            measurements |= {prefix + figure: measurement for figure, measurement in figures.items()}
    return measurements


def steps_and_bands(rig: Rig, case: Case, record: Record, loop: Loop) -> tuple[FloatArray, FloatArray]:
    """Return for each tick the size of the set point's last step, or 0, and the band in which the error has settled."""
    return _Tracking(rig, case, record, loop, None).steps_and_bands()


def _why_untested(rig: Rig, case: Case, record: Record, loop: Loop) -> str:
    if loop.setpoint is None:
        return "the rig cannot see the set point. Map it to a register"
    is_driven = any((record.true(name)[record.scenario] != rig.signals[name].nominal).any() for name in case.stimuli)
    starts_off_setpoint = record.true(loop.process_value)[0] != record.true(loop.setpoint)[0]
    if not (is_driven or case.faults or starts_off_setpoint):
        return "nothing stirred the loop, so any tuning would look perfect"
    return ""


@dataclass(frozen=True)
class _Step:
    """A step of the set point, and the ticks until the next."""

    start: int
    stop: int
    size: float


class _Tracking:
    """One loop's error, cut at the steps of its set point and at the loads that follow them."""

    def __init__(self, rig: Rig, case: Case, record: Record, loop: Loop, response_time: ResponseTime | None) -> None:
        setpoint_name = loop.setpoint or ""
        setpoint = record.true(setpoint_name)[record.scenario]
        self._signal = rig.signals[loop.process_value]
        self._sample_time_s = rig.sample_time_s
        self._response_time = response_time
        self._error = record.true(loop.process_value)[record.scenario] - setpoint
        is_scheduled = rig.signals[setpoint_name].source is Source.TEST
        self._step_sizes = _steps_in(setpoint, rig.signals[setpoint_name].nominal) if is_scheduled else {}
        stated = case.stimuli[setpoint_name].steps if setpoint_name in case.stimuli else ()
        self._stated_steps = {case.tick_at(time_s) for time_s, _ in stated}
        others = [wave for name, wave in case.stimuli.items() if name != setpoint_name]
        self._loads = sorted({case.tick_at(time_s) for wave in others for time_s, _ in (*wave.steps, *wave.ramps)})
        self._fault_starts = [case.fault_ticks(fault).start for fault in case.faults]

    def figures(self, ticks: slice) -> Measurements:
        """Measure the loop. Overshoot, rise and settling are the worst over the set point's steps."""
        first, last, _ = ticks.indices(len(self._error))
        starts = sorted({first, *(tick for tick in self._step_sizes if first <= tick < last)})
        stretches = [
            _Step(start, stop, self._step_sizes.get(start, 0.0))
            for start, stop in zip(starts, [*starts[1:], last], strict=True)
        ]
        steps = [self._own_part(stretch) for stretch in stretches if stretch.size]
        shown = [step for step in steps if self._is_shown(step)]
        figures = self._error_figures(self._error[ticks]) | self._step_figures(steps, shown)
        settling = [self._settling_ticks(stretch) for stretch in stretches]
        figures["settling_s"] = Measurement(max(settling) * self._sample_time_s)

        if steps and steps[-1] not in shown and (steps[-1].start in self._stated_steps or not shown):
            late = steps[-1]
            least_settling = max([*settling[:-1], min(settling[-1], late.stop - late.start)])
            figures["settling_s"] = Measurement(least_settling * self._sample_time_s)
            figures["steady_state_error"] = Measurement()
            when = duration_text(late.start * self._sample_time_s)
            reason = f"not tested: the step at {when} comes too late to show its response"
            # The error's own statistics stand, unless most of them are of the idle time before that step.
            is_mostly_idle = not shown and steps[0].start > (first + last) / 2
            affected = FIGURES if is_mostly_idle else ("overshoot_pct", "rise_s", "settling_s", "steady_state_error")
            figures |= {name: replace(figures[name], untested=reason) for name in affected}
        if shown and not any(map(self._is_followed, shown)):
            failure = f"{self._signal.name} does not follow its set point"
            figures = {name: replace(measurement, failure=failure) for name, measurement in figures.items()}
        return figures

    def steps_and_bands(self) -> tuple[FloatArray, FloatArray]:
        """Return the last step's size and the settling band, at each tick."""
        starts = sorted({0, *self._step_sizes})
        steps = [_Step(start, start, self._step_sizes.get(start, 0.0)) for start in starts]
        lengths = np.diff([*starts, len(self._error)])
        bands = [self._band(step) for step in steps]
        return np.repeat([step.size for step in steps], lengths), np.repeat(bands, lengths)

    def _error_figures(self, error: FloatArray) -> Measurements:
        size = np.abs(error)
        final_ticks = math.ceil(_FINAL_FRACTION * len(error))
        return {
            "mean_abs_error": Measurement(float(size.mean())),
            "iae": Measurement(float(size.sum()) * self._sample_time_s),
            "max_abs_error": Measurement(float(size.max())),
            "steady_state_error": Measurement(abs(float(error[-final_ticks:].mean()))),
        }

    def _step_figures(self, steps: list[_Step], shown: list[_Step]) -> Measurements:
        if not steps:
            no_step = Measurement(untested="the scenario has no step of the set point to measure it by")
            return {"overshoot_pct": no_step, "rise_s": no_step}
        overshoot = max(float(self._progress(step).max()) - 1 for step in steps)
        rise_ticks = max((_rise_ticks(self._progress(step)) for step in shown), default=0.0)
        return {
            "overshoot_pct": Measurement(100 * max(overshoot, 0.0)),
            "rise_s": Measurement(rise_ticks * self._sample_time_s),
        }

    def _progress(self, step: _Step) -> FloatArray:
        """The process value on a scale on which the set point goes from 0 to 1."""
        return 1 + self._error[step.start : step.stop] / step.size

    def _band(self, step: _Step) -> float:
        """With no step to scale by, the band is that of the scenario's largest step, or a part of the range."""
        size = abs(step.size) or max(map(abs, self._step_sizes.values()), default=0.0)
        return self._signal.tolerance or _STEP_BAND * size or _RANGE_BAND * self._signal.span

    def _own_part(self, step: _Step) -> _Step:
        """End a step's response at the first load or fault that comes after it has shown."""
        later = sorted(tick for tick in (*self._loads, *self._fault_starts) if step.start < tick < step.stop)
        parts = (replace(step, stop=tick) for tick in later)
        return next(filter(self._is_shown, parts), step)

    def _is_shown(self, step: _Step) -> bool:
        """Tell whether a step had the time to show its response, up to the peak of any overshoot."""
        progress = self._progress(step)
        if len(progress) < _QUARTERS:
            return False
        if np.abs(progress[len(progress) // 2 :] - 1).max() <= _STEP_BAND:
            return True
        *_, third, last = (float(quarter.mean()) for quarter in np.array_split(progress, _QUARTERS))
        # Noise only raises the first half's peak, so it cannot make a response that is over look unfinished.
        is_rising = last - third > _STILL_RISING and progress[: len(progress) // 2].max() < _RISE_TO * last
        if self._response_time:
            return len(progress) > self._response_time.setpoint_ticks and not is_rising
        is_past_dead_time = progress.max() > _RISE_FROM or len(progress) >= len(self._error) / 2
        return is_past_dead_time and not is_rising

    def _is_followed(self, step: _Step) -> bool:
        """Tell whether the process value went towards the new set point at all. A slight step need not move it."""
        progress = self._progress(step)
        gained = progress[len(progress) // 2 :].mean() - min(progress[0], 0.0)
        return bool(gained > _STEP_BAND or abs(step.size) <= allowed_amplitude(self._signal))

    def _settling_ticks(self, stretch: _Step) -> float:
        """A load that comes once the error has settled starts the count afresh."""
        band = self._band(stretch)
        start = stretch.start
        longest = 0.0
        for load in (tick for tick in self._loads if stretch.start < tick < stretch.stop):
            ticks = settling_ticks(self._error[start:load], band)
            if math.isfinite(ticks):
                longest = max(longest, ticks)
                start = load
        return max(longest, settling_ticks(self._error[start : stretch.stop], band))


def _steps_in(setpoint: FloatArray, nominal: float) -> dict[int, float]:
    """Return the size of each change that has none beside it, by its tick. The others are ramps, sines or noise."""
    changes = np.diff(setpoint, prepend=nominal)
    is_moving = np.pad(changes != 0, 1)
    is_alone = is_moving[1:-1] & ~is_moving[:-2] & ~is_moving[2:]
    return {int(tick): float(changes[tick]) for tick in np.flatnonzero(is_alone)}


def _rise_ticks(progress: FloatArray) -> float:
    if not progress.max() >= _RISE_TO:
        return math.inf
    return _first_crossing(progress, _RISE_TO) - _first_crossing(progress, _RISE_FROM)


def _first_crossing(progress: FloatArray, level: float) -> float:
    after = int((progress >= level).argmax())
    if not after:
        return 0.0
    return after - float((progress[after] - level) / (progress[after] - progress[after - 1]))
