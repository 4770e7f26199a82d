"""Everything on the plant's side of the wire: sensors, the actuator, `[loop]` and their faults."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from hil.bench.faults import SignalFault
from hil.bench.stimulus import DISTURBANCE, Stimulus, random_stream
from hil.core.record import Column
from hil.rigfile.rig import SETPOINT, Rig
from hil.rigfile.wiring import Wiring
from plant_sim.instruments import Sensor
from plant_sim.linear import split_delay
from plant_sim.plant import Plant

_BLOCK = 256
_RUNAWAY = 1e30


class LoopFailure(Exception):
    """The device or the loop did something that ends the run, and fails it."""


class Field:
    """For each tick of `play`, call `sense` and then `drive`."""

    def __init__(self, rig: Rig, wiring: Wiring, plant: Plant, seed: int) -> None:
        self._plant, self._wiring = plant, wiring
        self._level_names = (*wiring.plant_inputs, SETPOINT, DISTURBANCE)
        self._noise = [random_stream(seed, f"sensor {name}") for name in wiring.sensors]
        self._signals = [rig.signal(name) for name in wiring.sensors]
        self._true_at = [(*wiring.plant_inputs, *wiring.plant_outputs).index(name) for name in wiring.sensors]
        faults = [(fault.signal, SignalFault(rig, n, seed)) for n, fault in enumerate(rig.fault) if fault.signal]
        self._sensor_faults = [(wiring.sensors.index(name), f) for name, f in faults if name != wiring.actuator]
        self._actuator_faults = [fault for name, fault in faults if name == wiring.actuator]
        self._limits = rig.signal(wiring.actuator).range if wiring.actuator else None
        self._driven_at = wiring.plant_inputs.index(wiring.disturbed) if wiring.disturbed else None
        self._rest, self._gain = rig.rest(wiring.disturbed or ""), rig.loop.gain
        whole, self._fraction = split_delay(rig.loop.delay, rig.sample_time)
        self._line = deque([0.0] * (whole + 2), maxlen=whole + 2)
        self.tick = 0

    @property
    def names(self) -> tuple[str, ...]:
        """Of the values that `drive` gives."""
        return (*self._wiring.plant_inputs, *self._wiring.plant_outputs, SETPOINT, DISTURBANCE)

    def play(self, stimulus: Stimulus) -> Iterator[int]:
        """Gives each tick's number."""
        sensors, count, draws = self._wiring.sensors, len(self._level_names), stimulus.draws
        self._sensors = [
            Sensor(*s.range, s.noise, s.resolution) if name in stimulus.imperfect else Sensor(*s.range)
            for name, s in zip(sensors, self._signals, strict=True)
        ]
        self._dithered = [float(name == self._wiring.controlled) for name in sensors]
        series = [*(stimulus.levels[name] for name in self._level_names), stimulus.injection, stimulus.dither]
        for start in range(0, stimulus.ticks, _BLOCK):
            size = min(_BLOCK, stimulus.ticks - start)
            block = [_part(values, start, size) for values in series]
            for noise in self._noise:
                block.append(noise.standard_normal(size) if draws is None else _part(draws, start, size))
            for row in np.column_stack(block).tolist():
                self._inputs, self._draws = row[: count - 2], row[count + 2 :]
                self.setpoint, self._disturbance, self._injection, self._dither = row[count - 2 : count + 2]
                yield self.tick
                self.tick += 1

    def sense(self) -> list[float]:
        """What each sensor sends now."""
        self._outputs = outputs = self._plant.read()
        if not abs(sum(outputs)) < _RUNAWAY:
            raise LoopFailure(f"the loop is unstable: the plant ran away past any number at tick {self.tick}")
        true = [*self._inputs, *outputs]
        readings = [
            sensor.read(true[at] + dithered * self._dither, draw)
            for sensor, at, dithered, draw in zip(
                self._sensors, self._true_at, self._dithered, self._draws, strict=True
            )
        ]
        for position, fault in self._sensor_faults:
            readings[position] = fault(self.tick, readings[position])
        return readings

    def drive(self, command: float) -> Sequence[float]:
        """Hold the actuator for one tick. Gives the tick's true values."""
        shown = acting = self._inputs
        if (at := self._driven_at) is not None:
            if self._limits:
                value = command + self._injection
                for fault in self._actuator_faults:
                    value = fault(self.tick, value)
                shown[at] = min(max(value, self._limits[0]), self._limits[1])
            line, acting = self._line, shown[:]
            line.append(shown[at] - self._rest)
            delayed = line[1] + self._fraction * (line[0] - line[1])
            acting[at] = self._rest + self._gain * delayed + self._disturbance
        true = (*shown, *self._outputs, self.setpoint, self._disturbance)
        self._plant.step(acting)
        return true


def _part(values: Column | float, start: int, size: int) -> Column:
    return values[start : start + size] if isinstance(values, np.ndarray) else np.full(size, values)
