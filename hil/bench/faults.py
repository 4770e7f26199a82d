"""Scheduled faults in sensors and actuators, and the log of the faults that fired."""

from __future__ import annotations

from hil.bench.stimulus import random_stream
from hil.core.case import Case, FaultKind
from hil.core.record import Event, EventKind
from hil.core.signals import Signal

# A 4–20 mA loop that carries no current reads this fraction of its span below its range.
_BROKEN_WIRE = 0.25


class FaultLog:
    """When each of a case's faults first struck."""

    def __init__(self) -> None:
        self._first_ticks: dict[int, int] = {}

    def note(self, position: int, tick: int) -> None:
        """Note that a fault, given by its position in the case, struck at a tick."""
        self._first_ticks.setdefault(position, tick)

    @property
    def events(self) -> list[Event]:
        """An event for each fault that struck."""
        return [Event(EventKind.FAULT_FIRED, tick, fault=position) for position, tick in self._first_ticks.items()]


class SignalFault:
    """A fault that stands in a signal's path, and sees it at every tick."""

    def __init__(self, case: Case, position: int, signal: Signal, seed: int, log: FaultLog) -> None:
        fault = case.faults[position]
        self._fault = fault
        self._position = position
        self._log = log
        self._ticks = case.fault_ticks(fault)
        self._random = random_stream(seed, f"fault {position}")
        self._size = fault.value or 0.0
        self._size_per_tick = self._size * (case.sample_time_s / fault.per_s)
        self._broken_wire_reading = signal.low - _BROKEN_WIRE * signal.span
        self._last = signal.nominal

    def apply(self, tick: int, value: float) -> float:
        """Return what is left of a value once it has passed the fault."""
        if tick in self._ticks and self._strikes():
            self._log.note(self._position, tick)
            value = self._faulty(tick, value)
        self._last = value
        return value

    def end_after(self, ticks: int) -> None:
        """Cut the fault short, to so many ticks from its start."""
        self._ticks = self._ticks[:ticks]

    def _strikes(self) -> bool:
        return self._fault.kind is not FaultKind.SPIKE or self._random.random() < self._fault.probability

    def _faulty(self, tick: int, value: float) -> float:
        given = self._fault.value
        match self._fault.kind:
            case FaultKind.STUCK:
                return self._last if given is None else given
            case FaultKind.ABSENT:
                return self._broken_wire_reading if given is None else given
            case FaultKind.DRIFT:
                return value + self._size_per_tick * (tick - self._ticks.start)
            case FaultKind.RATE_LIMIT:
                return min(max(value, self._last - self._size_per_tick), self._last + self._size_per_tick)
            case _:
                return value + self._size
