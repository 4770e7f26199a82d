"""Pacing by absolute deadlines."""

from __future__ import annotations

import time

# A sleep overshoots by about 100 µs, so the last stretch before a tick is spent spinning.
_SPIN_S = 300e-6


class Pacer:
    """Keeps ticks in step with the wall clock. A late tick does not delay the later ones."""

    def __init__(self, period_s: float) -> None:
        self.period_s = period_s
        self._time_of_tick_zero: float | None = None

    @property
    def tick(self) -> int:
        """The tick that the wall clock has reached, or -1 before the first."""
        if self._time_of_tick_zero is None:
            return -1
        return int((time.perf_counter() - self._time_of_tick_zero) / self.period_s)

    def wait_for(self, tick: int) -> float:
        """Wait for a tick's time, unless that has passed. Return the lateness in seconds."""
        now = time.perf_counter()
        if self._time_of_tick_zero is None:
            self._time_of_tick_zero = now - tick * self.period_s
        due = self._time_of_tick_zero + tick * self.period_s
        if due - now > _SPIN_S:
            time.sleep(due - now - _SPIN_S)
        while (now := time.perf_counter()) < due:
            pass
        return now - due

    def resume(self, tick: int) -> None:
        """Go on after the rig has paused between two tests. If this tick's time has passed, it is now."""
        if self.tick >= tick:
            self._time_of_tick_zero = None
