"""When a device's answer reaches the plant, in board time."""

from __future__ import annotations

from collections.abc import Sequence

from hil.core.record import NEGLIGIBLE_LATENCY


class Arrival:
    """The commands that act in each tick, as one answer after another arrives.

    A plant takes one value for a whole tick. In the tick in which an answer arrives, that is the mean over time of the
    old command and the new. A flag has no mean, and keeps its old value until the next tick.
    """

    def __init__(self, commands: Sequence[float], are_analogue: Sequence[bool]) -> None:
        self._old = list(commands)
        self._new = list(commands)
        self._are_analogue = are_analogue
        self._arrives_at = 0.0

    def expect(self, commands: list[float], tick: int, latency_ticks: float) -> None:
        """Note an answer to this tick's request. The last one has arrived by then."""
        self._old = self._new
        self._new = commands
        self._arrives_at = tick + (0.0 if latency_ticks < NEGLIGIBLE_LATENCY else latency_ticks)

    def commands_at(self, tick: int) -> list[float]:
        """Return what acts on the actuators in this tick."""
        old_part = min(self._arrives_at - tick, 1.0)
        if old_part <= 0:
            return self._new
        return [
            old + (1 - old_part) * (new - old) if is_analogue else old
            for old, new, is_analogue in zip(self._old, self._new, self._are_analogue, strict=True)
        ]
