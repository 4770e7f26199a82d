"""Oscillation that comes and goes between two changes of the scenario."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.behaviour import Oscillation, allowed_amplitude
from hil.analysis.stability.scenario import FEWEST_SAMPLES, Interval, is_random, lasting_oscillation, watched_values
from hil.core.case import Case
from hil.core.record import Record
from hil.core.rig import Rig


def bursts_in(rig: Rig, case: Case, record: Record, interval: Interval) -> list[Oscillation]:
    """Find oscillations that last for only a part of an interval, as when a ramp passes through an unstable region."""
    fewest_cycles = SETTINGS.burst_random_cycles if is_random(case, interval) else SETTINGS.burst_cycles
    is_stirred = is_random(case, interval) or interval.has_fault or any(wave.sine for wave in case.stimuli.values())
    build_ups = [] if is_stirred else [_build_up(rig, record, name, interval.ticks) for name in rig.plant_outputs]
    found = [oscillation for oscillation in build_ups if oscillation]
    for name, ticks in itertools.product((*rig.actuators, *rig.plant_outputs), _parts_of(interval.ticks)):
        allowed = allowed_amplitude(rig.signals[name])
        if np.isinf(allowed) or np.ptp(watched_values(rig, record, name, ticks)) <= 2 * allowed:
            continue
        oscillation = lasting_oscillation(rig, case, record, name, ticks, fewest_cycles)
        if oscillation and oscillation.amplitude > allowed:
            found.append(replace(oscillation, grows=False))
    return found


def _parts_of(ticks: slice) -> Iterator[slice]:
    """Its halves, its quarters and so on, each overlapping the next by half."""
    for halvings in range(1, SETTINGS.burst_halvings + 1):
        length = (ticks.stop - ticks.start) >> halvings
        if length >= 2 * FEWEST_SAMPLES:
            yield from (
                slice(start, start + length) for start in range(ticks.start, ticks.stop - length + 1, length // 2)
            )


def _build_up(rig: Rig, record: Record, name: str, ticks: slice) -> Oscillation | None:
    """Find cycles that each swing clearly further than the last, which a stable loop cannot do by itself."""
    signal = rig.signals[name]
    if not signal.has_range:
        return None
    least = allowed_amplitude(signal)
    if any(rig.signals[sensor].noise for sensor in rig.sensors):
        # Noise can build up a lightly damped loop's ringing by chance, but not this far.
        least = max(least, SETTINGS.build_up_noisy_fraction * signal.span)
    values = record.true(name)[ticks]
    peaks, _ = find_peaks(values)
    falls = values[peaks] - np.minimum.reduceat(values, peaks) if len(peaks) else np.zeros(0)
    is_clear = falls > SETTINGS.steady_tolerance * signal.span
    peaks = peaks[is_clear]
    falls = falls[is_clear]
    if len(falls) < SETTINGS.build_up_cycles:
        return None
    runs = sliding_window_view(falls, SETTINGS.build_up_cycles)
    periods = np.diff(sliding_window_view(peaks, SETTINGS.build_up_cycles))
    is_regular = periods.std(axis=1) <= SETTINGS.scenario_regularity * periods.mean(axis=1)
    builds_up = (runs[:, 1:] > SETTINGS.build_up_ratio * runs[:, :-1]).all(axis=1)
    amplitudes = np.where(builds_up & is_regular, runs[:, -1] / 2, 0.0)
    worst = int(amplitudes.argmax())
    if amplitudes[worst] <= least:
        return None
    period_s = float(periods[worst].mean()) * rig.sample_time_s
    return Oscillation(name, float(amplitudes[worst]), period_s, (ticks.start + int(peaks[worst])) * rig.sample_time_s)
