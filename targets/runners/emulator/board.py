"""What a chip's peripherals are wired to: a serial line and a clock."""

from __future__ import annotations

import contextlib
import os
import select
import sys
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

# The rate of the firmware's timer on every chip.
_TICKS_PER_S = 16_000_000
_TIMER_MODULUS = 2**32

# An idle CPU sleeps this long, unless a byte comes. Its watchdog counts in milliseconds.
_IDLE_SLEEP_S = 0.001

# Emulated work outruns the wall clock, and the timer then stands until that catches up. This bounds the wait.
_MAX_LEAD_TICKS = _TICKS_PER_S // 10

# Far more than the longest Modbus frame, so that one read takes all that has come.
_READ_BYTES = 4096


@dataclass(frozen=True)
class Peripheral:
    """A 4 KB page of registers. By default it reads as zero, and ignores writes.

    Unicorn calls `read(engine, offset, size, data)` and `write(engine, offset, size, value, data)`.
    """

    address: int
    read: Callable[..., int] = lambda *_: 0
    write: Callable[..., None] = lambda *_: None


class Board:
    """A serial line and a timer. That ticks once an instruction, and keeps wall time while the CPU idles."""

    def __init__(self, terminal: int, instructions: Callable[[], int]) -> None:
        """Wire the board to a pseudo-terminal's descriptor, and to the count of instructions executed so far."""
        self._terminal = terminal
        self._instructions = instructions
        self._incoming: deque[int] = deque()
        self._outgoing = bytearray()
        self._empty_polls = 0
        self._started = time.monotonic()
        self._idle_ticks = 0

    def has_byte(self) -> bool:
        """Poll the receiver. Two polls in a row that find nothing mean that the CPU is idle."""
        if not self._incoming:
            self._empty_polls += 1
            if self._empty_polls > 1:
                self._idle()
        return bool(self._incoming)

    def receive(self) -> int:
        """Return the next byte from the serial line, or 0 if none has come."""
        self._empty_polls = 0
        return self._incoming.popleft() if self._incoming else 0

    def send(self, byte: int) -> None:
        """Queue a byte for the serial line. It leaves when the CPU next idles."""
        self._empty_polls = 0
        self._outgoing.append(byte & 0xFF)

    def ticks(self) -> int:
        """Return the 32-bit timer's count."""
        return (self._instructions() + self._idle_ticks) % _TIMER_MODULUS

    def _idle(self) -> None:
        if self._outgoing:
            # Like a wire, the terminal loses what no one reads.
            with contextlib.suppress(BlockingIOError):
                os.write(self._terminal, self._outgoing)
            self._outgoing.clear()
        readable, _, _ = select.select([self._terminal], [], [], _IDLE_SLEEP_S)
        if readable:
            self._incoming.extend(os.read(self._terminal, _READ_BYTES))
        self._follow_wall_clock()

    def _follow_wall_clock(self) -> None:
        wall_ticks = int((time.monotonic() - self._started) * _TICKS_PER_S)
        lead_ticks = self._instructions() + self._idle_ticks - wall_ticks
        if lead_ticks < 0:
            self._idle_ticks -= lead_ticks
        elif lead_ticks > _MAX_LEAD_TICKS:
            self._started -= (lead_ticks - _MAX_LEAD_TICKS) / _TICKS_PER_S


def exit_with_parent() -> None:
    """Wait for the end of standard input, then end the process, even if its firmware has hung."""
    sys.stdin.buffer.read()
    os._exit(0)
