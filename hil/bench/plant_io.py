"""Everything on the plant's side of the link: sensors, actuators, their faults, and each loop's gain and delay."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from hil.bench.faults import FaultLog, SignalFault
from hil.bench.stimulus import Stimulus, part_of, random_stream
from hil.core.case import Case
from hil.core.durations import whole_ticks_in
from hil.core.record import EventKind
from hil.core.rig import Rig
from hil.core.signals import DISTURBANCE, GainAndDelay, Signal, Tap
from plant_sim.instruments import Sensor
from plant_sim.plant import Plant

# Starts a fresh plant, in which each named input acts late by that fraction of a tick.
PlantFactory = Callable[[Mapping[str, float]], Plant]

# Stimuli and noise are drawn for this many ticks at once, since numpy is slow for one value at a time.
_BLOCK_TICKS = 256

# No process reaches this size, and squares of it are still finite.
_RUNAWAY = 1e30

# A smaller fraction of a tick is the round-off of a whole number of them.
_FRACTION_DECIMALS = 6


class FatalFailure(Exception):
    """The device or the plant did something that ends the case, and fails it."""

    def __init__(self, kind: EventKind, text: str) -> None:
        super().__init__(text)
        self.kind = kind


class _Path:
    """A loop's gain, and the whole ticks of its delay, about a signal's nominal value."""

    def __init__(self, change: GainAndDelay, signal: Signal, sample_time_s: float) -> None:
        whole_ticks = whole_ticks_in(change.delay_s, sample_time_s)
        self.fraction = max(round(change.delay_s / sample_time_s - whole_ticks, _FRACTION_DECIMALS), 0.0)
        self._gain = change.gain
        self._nominal = signal.nominal
        self._queue = deque([0.0] * whole_ticks)

    def apply(self, value: float) -> float:
        self._queue.append(value - self._nominal)
        return self._nominal + self._gain * self._queue.popleft()


class PlantIO:
    """The plant and its field devices. For each tick of `play`, call `sense` and then `drive`."""

    def __init__(self, rig: Rig, case: Case, start_plant: PlantFactory, seed: int) -> None:
        self._rig = rig
        self.tick = 0
        self.fault_log = FaultLog()
        self._noise = [random_stream(seed, f"sensor {name}") for name in rig.sensors]
        self._faults: dict[str, list[SignalFault]] = {name: [] for name in (*rig.sensors, *rig.actuators)}
        for position, fault in enumerate(case.faults):
            if fault.signal:
                signal = rig.signals[fault.signal]
                self._faults[signal.name].append(SignalFault(case, position, signal, seed, self.fault_log))
        paths = {name: _Path(change, rig.signals[name], rig.sample_time_s) for name, change in rig.path_changes.items()}
        self._input_paths = {name: path for name, path in paths.items() if name in rig.plant_inputs}
        self._sensor_paths = {name: path for name, path in paths.items() if name in rig.plant_outputs}
        self._limits = {name: (rig.signals[name].low, rig.signals[name].high) for name in rig.actuators}
        self._output_positions = {name: position for position, name in enumerate(rig.plant_outputs)}
        self._start_plants(start_plant)
        self._other_test_signals = [name for name in rig.test_signals if name not in rig.plant_inputs]
        self._levels: dict[str, float] = {}

    @property
    def columns(self) -> list[tuple[str, Tap]]:
        """What the values from `drive` are."""
        true_values = (*self._rig.plant_inputs, *self._rig.plant_outputs, *self._other_test_signals)
        return [*((name, Tap.TRUE) for name in true_values), *((name, Tap.SENSED) for name in self._sensor_paths)]

    def play(self, stimulus: Stimulus) -> Iterator[int]:
        """Go through a stimulus, and yield the number of each tick."""
        self._reliefs = stimulus.reliefs
        self._sensors = [_sensor(self._rig.signals[name], stimulus.has_perfect_sensors) for name in self._rig.sensors]
        series = [*stimulus.levels.values(), *stimulus.injections.values()]
        for start in range(0, stimulus.ticks, _BLOCK_TICKS):
            ticks = min(_BLOCK_TICKS, stimulus.ticks - start)
            block = [part_of(values, start, ticks) for values in series]
            block += [noise.standard_normal(ticks) for noise in self._noise]
            for row in np.reshape(block, (len(block), ticks)).T.tolist():
                self._levels = dict(zip(stimulus.levels, row, strict=False))
                self._injections = dict(zip(stimulus.injections, row[len(stimulus.levels) :], strict=False))
                self._draws = row[len(series) :]
                yield self.tick
                self.tick += 1

    def sense(self) -> list[float]:
        """Return the device's inputs for this tick. One that is no signal of the rig is zero."""
        self._outputs = self._plant.read()
        if not abs(sum(self._outputs)) < _RUNAWAY:
            text = f"the loop is unstable: the plant ran away past any number at tick {self.tick}"
            raise FatalFailure(EventKind.RUNAWAY, text)
        self._sensed = {name: self._through_path(name, path) for name, path in self._sensor_paths.items()}
        sent = dict(self._levels)
        for name, sensor, draw in zip(self._rig.sensors, self._sensors, self._draws, strict=True):
            reading = sensor.read(self._at_sensor(name) + self._injections.get(name, 0.0), draw)
            for fault in self._faults[name]:
                reading = fault.apply(self.tick, reading)
            sent[name] = reading
        return [sent.get(name, 0.0) for name in self._rig.device_inputs]

    def drive(self, commands: Sequence[float]) -> list[float]:
        """Hold the actuators, in the rig's order, for one tick. Return the tick's values of `columns`."""
        levels = self._levels
        for name, command in zip(self._rig.actuators, commands, strict=True):
            levels[name] = self._position(name, command)
        inputs = [levels[name] for name in self._rig.plant_inputs]
        for name, path in self._input_paths.items():
            levels[name] = path.apply(levels[name])
        if DISTURBANCE in levels and self._rig.disturbed_input:
            levels[self._rig.disturbed_input] += levels[DISTURBANCE]
        acting = [levels[name] for name in self._rig.plant_inputs]
        row = [*inputs, *self._outputs, *(levels[name] for name in self._other_test_signals), *self._sensed.values()]
        for plant in self._plants:
            plant.step(acting)
        return row

    def close(self) -> None:
        """Release the plant."""
        for plant in self._plants:
            plant.close()

    def _start_plants(self, start_plant: PlantFactory) -> None:
        """A sensor that is late by a fraction of a tick reads a twin of the plant, whose inputs are all that late."""
        fractions = {name: path.fraction for name, path in self._input_paths.items() if path.fraction}
        self._plant = start_plant(fractions)
        self._twins: dict[str, Plant] = {}
        for name, path in self._sensor_paths.items():
            if path.fraction:
                delays = {source: fractions.get(source, 0.0) + path.fraction for source in self._rig.plant_inputs}
                self._twins[name] = _twin(start_plant, delays, self._rig)
        self._plants = [self._plant, *self._twins.values()]

    def _through_path(self, name: str, path: _Path) -> float:
        outputs = self._twins[name].read() if name in self._twins else self._outputs
        return path.apply(outputs[self._output_positions[name]])

    def _at_sensor(self, name: str) -> float:
        if name in self._sensed:
            return self._sensed[name]
        return self._outputs[self._output_positions[name]] if name in self._output_positions else self._levels[name]

    def _position(self, name: str, command: float) -> float:
        demand = command + self._injections.get(name, 0.0)
        for fault in self._faults[name]:
            demand = fault.apply(self.tick, demand)
        low, high = self._limits[name]
        return min(max(demand, low), high) + self._reliefs.get(name, 0.0)


def _sensor(signal: Signal, is_perfect: bool) -> Sensor:
    if is_perfect:
        return Sensor(signal.low, signal.high)
    return Sensor(signal.low, signal.high, signal.noise, signal.resolution)


def _twin(start_plant: PlantFactory, delays: Mapping[str, float], rig: Rig) -> Plant:
    """Start a plant whose inputs are late by up to two ticks."""
    plant = start_plant({name: delay % 1 for name, delay in delays.items() if delay % 1})
    queues = [deque([rig.signals[name].nominal] * math.floor(delays[name])) for name in rig.plant_inputs]
    return _QueuedPlant(plant, queues)


class _QueuedPlant:
    """A plant with a queue of whole ticks before each input."""

    def __init__(self, plant: Plant, queues: list[deque[float]]) -> None:
        self.inputs = plant.inputs
        self.outputs = plant.outputs
        self._plant = plant
        self._queues = queues

    def read(self) -> Sequence[float]:
        return self._plant.read()

    def step(self, inputs: Sequence[float]) -> None:
        for queue, value in zip(self._queues, inputs, strict=True):
            queue.append(value)
        self._plant.step([queue.popleft() for queue in self._queues])

    def close(self) -> None:
        self._plant.close()
