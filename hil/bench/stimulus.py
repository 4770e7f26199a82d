"""What the rig plays into the loop."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from hil.core.record import Column
from hil.rigfile.rig import SETPOINT, Rig
from hil.rigfile.scenario import WaveformParts
from hil.rigfile.wiring import Wiring

DISTURBANCE = "disturbance"


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Each use of chance has its own stream, so that adding one changes no other."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


@dataclass(frozen=True)
class Stimulus:
    ticks: int
    levels: dict[str, Column | float]
    """The set point, the disturbance and each free input of the plant."""
    injection: Column | float = 0.0
    """Adds to the actuator."""
    dither: Column | float = 0.0
    """Adds to the controlled output's reading."""
    imperfect: tuple[str, ...] = ()
    """The sensors that have their noise and rounding."""
    draws: Column | None = None
    """Their noise, in standard deviations, where it is not to be drawn afresh."""

    def held(self) -> Stimulus:
        """Its last levels, with perfect sensors."""
        levels: dict[str, Column | float] = {name: float(np.ravel(v)[-1]) for name, v in self.levels.items()}
        return replace(self, levels=levels, imperfect=())


def scenario_stimulus(rig: Rig, wiring: Wiring, seed: int) -> Stimulus:
    scenario = rig.scenario
    plans = {name: (scenario.inputs.get(name), rig.rest(name)) for name in wiring.plant_inputs}
    plans[SETPOINT] = scenario.setpoint, rig.rest(wiring.controlled or SETPOINT)
    plans[DISTURBANCE] = scenario.disturbance, 0.0
    levels = {
        name: rest if parts is None else waveform(rig, parts, rest, random_stream(seed, f"scenario {name}"))
        for name, (parts, rest) in plans.items()
    }
    return Stimulus(rig.ticks, levels, imperfect=wiring.sensors)


def waveform(rig: Rig, parts: WaveformParts, rest: float, random: np.random.Generator) -> Column:
    values, time_s = np.full(rig.ticks, rest), np.arange(rig.ticks) * rig.sample_time
    for at, level in parts.steps:
        values[rig.tick_at(at) :] = level
    if parts.ramps:
        times_s, levels = np.transpose(parts.ramps)
        values[:] = np.interp(time_s, times_s, levels, left=rest)
    if sine := parts.sine:
        values += sine.amplitude * np.sin(2 * np.pi * time_s / sine.period + math.radians(sine.phase_deg))
    if noise := parts.noise:
        hold = min(max(rig.tick_at(noise.hold), 1), rig.ticks)
        draws = random.standard_normal(rig.ticks // hold + 1)
        if noise.correlation:
            memory = math.exp(-hold * rig.sample_time / noise.correlation)
            draws[1:] *= math.sqrt(1 - memory**2)
            draws = signal.lfilter([1.0], [1.0, -memory], draws)
        values += noise.sigma * np.repeat(draws, hold)[: rig.ticks]
    return values
