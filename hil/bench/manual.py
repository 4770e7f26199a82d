"""The plant's side of a manual run, in which an engineer's orders take the place of a scenario."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from hil.bench.faults import SignalFault
from hil.bench.plant_io import PlantFactory, PlantIO
from hil.bench.stimulus import Stimulus
from hil.core.case import Case, Fault, FaultKind
from hil.core.orders import EndFaults, FireFault, Order, Script, SetLevel, Stop
from hil.core.rig import Rig


class Operator(Protocol):
    """Whoever gives the orders. Neither method may wait."""

    def next_order(self) -> Order | None:
        """Return the oldest order that has not been taken."""

    def note(self, script: Script) -> None:
        """Learn what has been done so far."""


class ManualPlantIO(PlantIO):
    """Takes the waiting orders before each tick. The case's stimuli give only the levels at its start."""

    def __init__(self, rig: Rig, case: Case, start_plant: PlantFactory, seed: int, *, operator: Operator) -> None:
        super().__init__(rig, case, start_plant, seed)
        self._case = case
        self._seed = seed
        self._operator = operator
        self._held: dict[str, float] = {}
        self._steps = {name: dict(waveform.steps) for name, waveform in case.stimuli.items()}
        self._fired: list[Fault] = []
        self._in_force: dict[int, SignalFault] = {}
        """By its position among those that were fired."""

    def play(self, stimulus: Stimulus) -> Iterator[int]:
        """Go through a stimulus, with the levels that were ordered in place of its own."""
        for tick in super().play(stimulus):
            if order := self._operator.next_order():
                while order:
                    self._obey(order)
                    order = self._operator.next_order()
                steps = {name: tuple(points.items()) for name, points in self._steps.items()}
                self._operator.note(Script(steps, tuple(self._fired)))
            self._levels.update(self._held)
            yield tick

    def _obey(self, order: Order) -> None:
        match order:
            case SetLevel():
                self._held[order.signal] = order.level
                self._steps.setdefault(order.signal, {})[self.tick * self._case.sample_time_s] = order.level
            case FireFault():
                self._fire(order.fault)
            case EndFaults():
                self._end_faults()
            case Stop():
                # The run then ends as on Ctrl-C, which leaves the device safe.
                raise KeyboardInterrupt

    def _fire(self, fault: Fault) -> None:
        """A fault starts at the next tick, since one that sticks must first have seen a value."""
        assert fault.signal is not None
        self._fired.append(replace(fault, at_s=(self.tick + 1) * self._case.sample_time_s))
        case = replace(self._case, faults=(*self._case.faults, *self._fired))
        signal = self._rig.signals[fault.signal]
        in_path = SignalFault(case, len(case.faults) - 1, signal, self._seed, self.fault_log)
        self._faults[fault.signal].append(in_path)
        # A spike is over after one tick.
        if fault.kind is not FaultKind.SPIKE:
            self._in_force[len(self._fired) - 1] = in_path

    def _end_faults(self) -> None:
        """Each ends at the next tick, and has then lasted one tick or more."""
        for position, in_path in self._in_force.items():
            fault = self._fired[position]
            ticks = max(self.tick + 1 - self._case.tick_at(fault.at_s), 1)
            self._fired[position] = replace(fault, duration_s=ticks * self._case.sample_time_s)
            in_path.end_after(ticks)
        self._in_force.clear()
