"""Pacing by absolute deadlines."""

from __future__ import annotations

import time

_SPIN_S = 300e-6
"""A sleep overshoots by about 100 µs, so the last stretch is spun."""


class Pacer:
    def __init__(self, period_s: float) -> None:
        self.period_s = period_s
        self._zero: float | None = None

    def wait_for(self, tick: int) -> float:
        """Return at the tick's time, or at once if that has passed. Gives the lateness in seconds."""
        now = time.perf_counter()
        if self._zero is None:
            self._zero = now - tick * self.period_s
        due = self._zero + tick * self.period_s
        if due - now > _SPIN_S:
            time.sleep(due - now - _SPIN_S)
        while (now := time.perf_counter()) < due:
            pass
        return now - due

    def resume(self, tick: int) -> None:
        """After the rig has paused between two tests: if this tick's time has passed, it is now."""
        if self.tick >= tick:
            self._zero = None

    @property
    def tick(self) -> int:
        return -1 if self._zero is None else int((time.perf_counter() - self._zero) / self.period_s)
