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

_TICKS_PER_S = 16_000_000
_IDLE_S = 0.001
_LONGEST_LEAD = _TICKS_PER_S // 10
"""Emulated work outruns the wall clock, and the clock then stands until that catches up. This bounds the wait."""


@dataclass(frozen=True)
class Peripheral:
    """A 4 KB page of registers. The callbacks are Unicorn's: (engine, offset, size[, value], data)."""

    address: int
    read: Callable[..., int] = lambda *_: 0
    write: Callable[..., None] = lambda *_: None


class Board:
    """The clock ticks once an instruction while the CPU works, and keeps wall time while it idles."""

    def __init__(self, terminal: int, instructions: Callable[[], int]) -> None:
        self._terminal, self._instructions = terminal, instructions
        self._incoming: deque[int] = deque()
        self._outgoing = bytearray()
        self._empty_polls = 0
        self._started, self._idle_ticks = time.monotonic(), 0

    def has_byte(self) -> bool:
        """A poll of the receiver. Two in a row that find nothing mean that the CPU is idle."""
        if not self._incoming:
            self._empty_polls += 1
            if self._empty_polls > 1:
                self._idle()
        return bool(self._incoming)

    def receive(self) -> int:
        self._empty_polls = 0
        return self._incoming.popleft() if self._incoming else 0

    def send(self, byte: int) -> None:
        self._empty_polls = 0
        self._outgoing.append(byte & 0xFF)

    def ticks(self) -> int:
        return (self._instructions() + self._idle_ticks) & 0xFFFFFFFF

    def _idle(self) -> None:
        if self._outgoing:
            # Like a wire, the terminal loses what no one reads.
            with contextlib.suppress(BlockingIOError):
                os.write(self._terminal, self._outgoing)
            self._outgoing.clear()
        if select.select([self._terminal], [], [], _IDLE_S)[0]:
            self._incoming.extend(os.read(self._terminal, 4096))
        wall_ticks = int((time.monotonic() - self._started) * _TICKS_PER_S)
        lead = self._instructions() + self._idle_ticks - wall_ticks
        self._idle_ticks += max(-lead, 0)
        self._started -= max(lead - _LONGEST_LEAD, 0) / _TICKS_PER_S


def exit_with_parent() -> None:
    """Wait for the end of standard input, then end the process, even if its firmware has hung."""
    sys.stdin.buffer.read()
    os._exit(0)
