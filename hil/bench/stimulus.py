"""What the rig plays into the loops."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from hil.core.arrays import FloatArray
from hil.core.case import Case, Noise, Waveform
from hil.core.rig import Rig

# A value for each tick, or one for all of them.
Series = FloatArray | float


@dataclass(frozen=True, kw_only=True)
class Stimulus:
    """All that the rig does to the loops for some ticks."""

    ticks: int
    levels: Mapping[str, Series]
    """Of each test signal."""
    injections: Mapping[str, Series] = field(default_factory=dict)
    """Each adds to an actuator's command, or to a sensor's reading."""
    reliefs: Mapping[str, float] = field(default_factory=dict)
    """Each adds to an actuator's position, after its limits."""
    has_perfect_sensors: bool = True

    def levels_at(self, tick: int) -> dict[str, float]:
        """Return each test signal's level at one tick."""
        return {name: float(part_of(series, tick, 1)[0]) for name, series in self.levels.items()}


def part_of(series: Series, start: int, ticks: int) -> FloatArray:
    """Return some ticks of a series."""
    return series[start : start + ticks] if isinstance(series, np.ndarray) else np.full(ticks, series)


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Return the random numbers for one purpose. Each has its own, so that adding one changes no other."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def scenario_stimulus(rig: Rig, case: Case, seed: int) -> Stimulus:
    """Work out a case's scenario. A test signal that it leaves out stays at its nominal value."""
    levels: dict[str, Series] = {name: rig.signals[name].nominal for name in rig.test_signals}
    for name, waveform in case.stimuli.items():
        levels[name] = _sampled(waveform, case, rig.signals[name].nominal, random_stream(seed, f"scenario {name}"))
    return Stimulus(ticks=case.ticks, levels=levels, has_perfect_sensors=False)


def _sampled(waveform: Waveform, case: Case, nominal: float, random: np.random.Generator) -> FloatArray:
    time_s = np.arange(case.ticks) * case.sample_time_s
    values = np.full(case.ticks, nominal) if waveform.samples is None else np.array(waveform.samples, float)
    for at_s, level in waveform.steps:
        values[case.tick_at(at_s) :] = level
    if waveform.ramps:
        times_s, levels = np.transpose(waveform.ramps)
        values[:] = np.interp(time_s, times_s, levels, left=nominal)
    if sine := waveform.sine:
        values += sine.amplitude * np.sin(2 * np.pi * time_s / sine.period_s + math.radians(sine.phase_deg))
    if waveform.noise:
        values += _noise(waveform.noise, case, random)
    return values


def _noise(noise: Noise, case: Case, random: np.random.Generator) -> FloatArray:
    hold_ticks = min(max(case.tick_at(noise.hold_s), 1), case.ticks)
    draws = random.standard_normal(case.ticks // hold_ticks + 1)
    if noise.correlation_s:
        memory = math.exp(-hold_ticks * case.sample_time_s / noise.correlation_s)
        draws[1:] *= math.sqrt(1 - memory**2)
        draws = signal.lfilter([1.0], [1.0, -memory], draws)
    return noise.sigma * np.repeat(draws, hold_ticks)[: case.ticks]
