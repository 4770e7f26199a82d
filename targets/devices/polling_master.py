"""A controller that is the Modbus master, and polls the plant as remote I/O."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from targets.device import LinkCounts, Reply
from targets.devices.handshake import next_count
from targets.devices.third_party import DeviceMap
from targets.errors import NoReply, TargetError
from targets.links.modbus.registers import Register, Table

_OF_A_TICK = 0.9
"""How long an answer is waited for. The rest is the rig's, to step the plant in."""
_QUIET_TICKS = 5


@dataclass(frozen=True)
class Serving:
    period_s: float
    wait_s: float
    """For the first request."""
    nominal_outputs: dict[str, float]
    """What the master's outputs are until it writes them."""
    listening: Callable[[str], None]
    """Called with the URL."""


class PollingMaster:
    """The loop's target on one side, and the server's bank on the other.

    One lock covers each request and each tick's update, and a request that takes part of a value is
    refused. So no value is ever torn. An answer is a write that follows a read of a new sample.
    """

    detects_restarts = False
    observes_steps = True

    def __init__(self, layout: DeviceMap, serving: Serving, patience_s: float) -> None:
        self.inputs = tuple(register.name for register in layout.inputs)
        self.outputs = tuple(register.name for register in layout.outputs)
        self.counts = LinkCounts()
        self._layout, self._serving = layout, serving
        self._patience_s = max(patience_s, _QUIET_TICKS * serving.period_s)
        handshake: tuple[Register, ...] = layout.handshake or ()
        self._request = handshake[0] if handshake else None
        self._writable = [*layout.outputs, *handshake[1:]]
        self._all = [*layout.inputs, *layout.outputs, *handshake]
        self.size = max(register.address + register.width for register in self._all)
        self._data = {r: r.encode(serving.nominal_outputs.get(r.name, r.offset))[0] for r in self._all}
        self._changed, self._started = threading.Condition(), threading.Event()
        self._count, self._polled = 0, False
        self._published = self._heard = self._answered = time.perf_counter()
        self._waiting: list[float] = []
        """When each sample that has no answer yet was put up."""
        self._seen, self._latency_s = -math.inf, math.nan

    def resolution(self, name: str) -> float:
        return self._layout.resolution(name)

    def await_master(self) -> None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._polled, self._serving.wait_s):
                raise TargetError(f"no master polled within {self._serving.wait_s:g} s")

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        with self._changed:
            self._put(dict(zip(self.inputs, values, strict=True)))
            self._count = next_count(self._count)
            if self._request:
                self._data[self._request] = self._count.to_bytes(2)
            self._waiting.append(self._published)
            self._started.set()
            self._changed.wait_for(lambda: not self._waiting, _OF_A_TICK * self._serving.period_s)
            if time.perf_counter() - self._heard > self._patience_s:
                raise TargetError(f"the master has not polled for {self._patience_s:g} s")
            sent, outputs = ([r.decode(self._data[r]) for r in side] for side in self._layout.sides)
            latency_s, self._latency_s = self._latency_s, math.nan
        return Reply(sent, outputs, latency_s, polled=True)

    def finish(self) -> None:
        """Raise `NoReply` if the master had stopped answering before the end."""
        with self._changed:
            if len(self._waiting) > _QUIET_TICKS:
                last = self._answered
                if not self._changed.wait_for(lambda: self._answered != last, self._patience_s):
                    raise NoReply(f"the master wrote no answer to the last {len(self._waiting)} samples")

    def reset(self) -> None:
        raise TargetError("a master cannot be reset by the plant that it polls")

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Put the safe values up, and give the master a moment to read them."""
        with self._changed:
            self._put(values)
            self._changed.wait_for(lambda: self._seen == self._published, min(2 * self._serving.period_s + 0.1, 2.0))

    def read(self, table: Table, address: int, count: int) -> bytes | None:
        """Both tables show the same values, and addresses between values read as zero."""
        if (touched := self._touched(address, count)) is None:
            return None
        data = bytearray(2 * count)
        with self._changed:
            for register in touched:
                offset = 2 * (register.address - address)
                data[offset : offset + 2 * register.width] = self._data[register]
            if any(register in self._layout.inputs for register in touched):
                self._seen = self._published
                self._changed.notify_all()
        return bytes(data)

    def write(self, address: int, data: bytes) -> bool:
        touched = self._touched(address, len(data) // 2)
        if not touched or any(register not in self._writable for register in touched):
            return False
        with self._changed:
            for register in touched:
                offset = 2 * (register.address - address)
                self._data[register] = data[offset : offset + 2 * register.width]
            if any(r in self._layout.outputs for r in touched) and self._waiting and self._waiting[0] <= self._seen:
                # From the oldest sample that was waiting, so that a slow poll shows as latency.
                self._answered = time.perf_counter()
                self._latency_s = max(self._answered - self._waiting[0], self._latency_s)
                self._waiting = [published for published in self._waiting if published > self._seen]
                self._changed.notify_all()
        return True

    def _put(self, values: Mapping[str, float]) -> None:
        for register in self._layout.inputs:
            if register.name in values:
                self._data[register], clamped = register.encode(values[register.name])
                self.counts.clamped += clamped
        self._published = time.perf_counter()

    def _touched(self, address: int, count: int) -> list[Register] | None:
        """The values in a range, or None if it cuts one. The first request waits for the first sample."""
        with self._changed:
            self._polled, self._heard = True, time.perf_counter()
            self.counts.bytes += 2 * count
            self._changed.notify_all()
        self._started.wait(self._patience_s)
        end = address + count
        touched = [r for r in self._all if r.address < end and address < r.address + r.width]
        return None if any(r.address < address or end < r.address + r.width for r in touched) else touched
