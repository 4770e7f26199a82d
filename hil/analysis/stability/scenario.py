"""Instability that shows within the scenario itself, where sensors are noisy and the stimuli change.

The scenario is cut at each change of a stimulus or a fault, and each interval is examined alone.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.behaviour import Oscillation, allowed_amplitude
from hil.analysis.stability.trend import Trend, rising_crossings
from hil.core.arrays import FloatArray
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.record import Record
from hil.core.rig import Rig
from hil.core.signals import Loop, Source, Tap

# A shorter interval cannot hold three cycles after its first quarter.
FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Interval:
    """A stretch of the scenario in which no level changes and no fault starts or ends."""

    ticks: slice
    has_fault: bool


def stimulus_changes(case: Case) -> list[int]:
    """Return the ticks at which a step comes or a ramp bends, in order."""
    times_s = [time_s for wave in case.stimuli.values() for time_s, _ in (*wave.steps, *wave.ramps)]
    return sorted({tick for tick in map(case.tick_at, times_s) if tick < case.ticks})


def intervals(case: Case, record: Record) -> list[Interval]:
    """Cut what was run of the scenario at every change."""
    faults = [case.fault_ticks(fault) for fault in case.faults]
    edges = {0, *stimulus_changes(case), *(edge for ticks in faults for edge in (ticks.start, ticks.stop))}
    ordered = [*sorted(edge for edge in edges if edge < record.scenario_ticks), record.scenario_ticks]
    return [
        Interval(slice(start, stop), any(start in ticks for ticks in faults))
        for start, stop in itertools.pairwise(ordered)
        if stop - start >= FEWEST_SAMPLES
    ]


def oscillations_in(rig: Rig, case: Case, record: Record, interval: Interval) -> list[Oscillation]:
    """Find the actuators and plant outputs that oscillate without decay, to the end of an interval."""
    is_noisy = any(rig.signals[name].noise for name in rig.sensors)
    found = []
    for name in (*rig.actuators, *rig.plant_outputs):
        # A sensor's noise is known only for its own signal. Any other may carry it, amplified.
        may_be_chance = is_random(case, interval) or (is_noisy and not rig.signals[name].noise)
        fewest_cycles = SETTINGS.scenario_random_cycles if may_be_chance else SETTINGS.scenario_cycles
        if oscillation := lasting_oscillation(rig, case, record, name, interval.ticks, fewest_cycles):
            found.append(oscillation)
    return found


def is_random(case: Case, interval: Interval) -> bool:
    """Tell whether a stimulus or a fault stirs the loops at random."""
    has_random_fault = interval.has_fault and any(fault.probability < 1 for fault in case.faults)
    return has_random_fault or any(waveform.noise for waveform in case.stimuli.values())


def watched_values(rig: Rig, record: Record, name: str, ticks: slice) -> FloatArray:
    """Return an actuator's command, or a plant output's true value."""
    return record.columns[name, Tap.COMMANDED if name in rig.actuators else Tap.TRUE][ticks]


def lasting_oscillation(
    rig: Rig, case: Case, record: Record, name: str, ticks: slice, fewest_cycles: int
) -> Oscillation | None:
    """Find an oscillation that stands clear of noise, and that no sine of the scenario drives."""
    values = watched_values(rig, record, name, ticks)
    cycles = _lasting_cycles(values, fewest_cycles)
    if cycles is None:
        return None
    signal = rig.signals[name]
    period_s = cycles.period_ticks * rig.sample_time_s
    scale = signal.span if signal.has_range else float(np.abs(values).max())
    least = max(SETTINGS.scenario_noise_sigmas * signal.noise, SETTINGS.steady_tolerance * scale)
    forced_periods_s = [waveform.sine.period_s for waveform in case.stimuli.values() if waveform.sine]
    is_forced = any(abs(period_s / forced_s - 1) < SETTINGS.scenario_regularity for forced_s in forced_periods_s)
    if cycles.amplitude <= least or is_forced:
        return None
    return Oscillation(name, cycles.amplitude, period_s, ticks.start * rig.sample_time_s, cycles.grows)


def divergence_in(rig: Rig, record: Record, interval: Interval) -> str:
    """Describe a plant output that leaves its range ever faster, if there is one."""
    if interval.has_fault:
        # A failed sensor or actuator opens the loop. What counts is whether it recovers.
        return ""
    for name in rig.plant_outputs:
        trend = Trend(rig.signals[name], record.true(name)[interval.ticks])
        if trend.is_running_away and trend.is_accelerating:
            return f"{name} runs away, from {duration_text(interval.ticks.start * rig.sample_time_s)} on"
    return ""


def escape_at_end(rig: Rig, record: Record, interval: Interval) -> str:
    """Describe a plant output that ends the scenario outside its range and is not on its way back, if there is one.

    This is for real time, where no test follows the scenario.
    """
    commands = [Trend(rig.signals[a], record.columns[a, Tap.COMMANDED][interval.ticks]) for a in rig.actuators]
    is_left_open = all(not np.ptp(trend.values) and trend.signal.headroom(trend.values[-1]) > 0 for trend in commands)
    for name in rig.plant_outputs:
        trend = Trend(rig.signals[name], record.true(name)[interval.ticks])
        is_controlled = any(loop.process_value == name for loop in rig.loops)
        excess = -trend.signal.headroom(trend.values[-1])
        is_not_returning = excess > 0 and excess >= -trend.signal.headroom(float(trend.values.mean()))
        if is_not_returning and (not is_left_open if is_controlled else trend.is_creeping):
            return f"{name} has left its range, and does not come back"
        # With no range to leave, only growth that is faster than any lag's start can tell.
        halfway, last = np.abs(trend.late[[0, -1]] - trend.values[0])
        if not trend.signal.has_range and trend.is_accelerating and last > SETTINGS.unranged_growth * halfway > 0:
            return f"{name} runs away"
    return ""


def ignored_error(rig: Rig, record: Record, loop: Loop, ticks: slice) -> str:
    """Describe how a controller failed to act on an error throughout some ticks, if it did."""
    if loop.setpoint is None or rig.signals[loop.setpoint].source is not Source.TEST:
        return ""
    signal = rig.signals[loop.process_value]
    error = record.true(loop.setpoint)[ticks] - record.true(loop.process_value)[ticks]
    too_low, too_high = (np.count_nonzero(side > allowed_amplitude(signal)) for side in (error, -error))
    if too_low + too_high < FEWEST_SAMPLES:
        return ""
    # A limit excuses an error on one side of the set point, but not on both.
    is_one_sided = min(too_low, too_high) < FEWEST_SAMPLES
    outputs = [loop.output] if loop.output else rig.actuators
    since = slice(max(ticks.start - 1, 0), ticks.stop)
    for name in outputs:
        commands = record.columns[rig.output_column(name)]
        has_ever_moved = np.ptp(commands[record.scenario]) > 0 or commands[0] != rig.signals[name].nominal
        is_saturated = is_one_sided and has_ever_moved and rig.signals[name].headroom(commands[ticks.start]) <= 0
        if np.ptp(commands[since]) or is_saturated:
            return ""
    return f"{' and '.join(outputs)} never moved, though {loop.process_value} was off its set point"


def driven_away(rig: Rig, record: Record, loop: Loop, interval: Interval) -> str:
    """Describe a controller that ran to a limit and took its process value further from the set point, if it did.

    This is for real time, where no test follows the scenario. A load would do the same, so it holds only where the
    set point is all that has changed.
    """
    if loop.setpoint is None or loop.output is None or interval.has_fault:
        return ""
    others = [name for name in rig.test_signals if name != loop.setpoint and rig.signals[name].is_analogue]
    if any((record.true(name)[record.scenario] != rig.signals[name].nominal).any() for name in others):
        return ""
    output = rig.signals[loop.output]
    commands = record.columns[rig.output_column(loop.output)][interval.ticks]
    error = (record.true(loop.setpoint) - record.true(loop.process_value))[interval.ticks]
    has_grown = error[-1] * np.sign(error[0]) > abs(error[0]) + allowed_amplitude(rig.signals[loop.process_value])
    if has_grown and output.headroom(commands[-1]) <= 0 and np.ptp(commands):
        return f"{loop.output} has run to a limit, driving {loop.process_value} away from the set point"
    return ""


@dataclass(frozen=True)
class _Cycles:
    amplitude: float
    period_ticks: float
    grows: bool


def _lasting_cycles(values: FloatArray, fewest: int) -> _Cycles | None:
    """Find regular cycles that go on to the end, and keep or gain swing. The first quarter is left to transients."""
    values = values[len(values) // 4 :]
    if not np.isfinite(values).all() or not np.ptp(values):
        return None
    ticks = np.arange(len(values))
    values = values - np.polyval(np.polyfit(ticks, values, 1), ticks)
    crossings = rising_crossings(values).astype(int)
    if len(crossings) <= fewest:
        return None
    periods = np.diff(crossings)
    goes_on = len(values) - crossings[-1] < (1 + SETTINGS.scenario_regularity) * periods.max()
    if not goes_on or periods.std() > SETTINGS.scenario_regularity * periods.mean():
        return None
    swings = (np.maximum.reduceat(values, crossings) - np.minimum.reduceat(values, crossings))[:-1]
    first, middle, last = (float(third.mean()) for third in np.array_split(swings, 3))
    ratio = SETTINGS.scenario_lasting_ratio
    grows = bool(np.all(np.diff(swings) > 0)) and ratio * last > middle and ratio * middle > first
    is_steady = swings.min() > (1 - SETTINGS.scenario_regularity) * swings.max() and last >= ratio * max(first, middle)
    has_grown_to_a_limit = first < ratio * middle and ratio * middle <= last and fewest < len(swings) / 2
    if not (grows or is_steady or (has_grown_to_a_limit and _is_even(swings[len(swings) // 2 :]))):
        return None
    return _Cycles(last / 2, float(periods.mean()), grows)


def _is_even(swings: FloatArray) -> bool:
    return bool(swings.min() > (1 - SETTINGS.scenario_regularity) * swings.max())
