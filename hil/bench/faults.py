"""Scheduled faults in sensors, the actuator and the link."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable

from hil.bench.stimulus import random_stream
from hil.rigfile.rig import Rig
from hil.rigfile.scenario import Fault
from targets.device import Wire

_BROKEN_WIRE = 0.25
"""A 4–20 mA loop that carries no current reads this share of its span below its range."""


def fault_ticks(rig: Rig, fault: Fault) -> range:
    """With no duration a fault lasts to the scenario's end, apart from a reset and a certain spike."""
    start = rig.tick_at(fault.at)
    if fault.duration is not None:
        return range(start, min(max(rig.tick_at(fault.at + fault.duration), start + 1), rig.ticks))
    once = fault.kind == "reset" or (fault.kind == "spike" and fault.probability == 1)
    return range(start, start + 1 if once else rig.ticks)


class SignalFault:
    """Stands in a signal's path, and sees it at every tick."""

    def __init__(self, rig: Rig, number: int, seed: int) -> None:
        self._fault = fault = rig.fault[number]
        self._ticks, self._random = fault_ticks(rig, fault), random_stream(seed, f"fault {number}")
        signal = rig.signal(fault.signal or "")
        self._size = (fault.value or 0.0) * (
            rig.sample_time / fault.per if fault.kind in ("drift", "rate-limit") else 1
        )
        self._absent = signal.range[0] - _BROKEN_WIRE * signal.span
        self._last = signal.rest

    def __call__(self, tick: int, value: float) -> float:
        fault = self._fault
        match fault.kind if tick in self._ticks else None:
            case "stuck":
                value = self._last if fault.value is None else fault.value
            case "absent":
                value = self._absent if fault.value is None else fault.value
            case "bias":
                value += self._size
            case "drift":
                value += self._size * (tick - self._ticks.start)
            case "spike":
                value += self._size * (self._random.random() < fault.probability)
            case "rate-limit":
                value = min(max(value, self._last - self._size), self._last + self._size)
        self._last = value
        return value


class LinkFaults:
    """The rig's link faults, and the tick that they go by."""

    def __init__(self, rig: Rig, seed: int) -> None:
        self._plan = [(fault, fault_ticks(rig, fault)) for fault in rig.fault if fault.kind.startswith("link-")]
        self.random = random_stream(seed, "link")
        self.tick: Callable[[], int] = lambda: -1
        self.strikes = 0

    def wrap(self, wire: Wire) -> Wire:
        return _FaultyWire(wire, self) if self._plan else wire

    def strike(self) -> list[Fault]:
        """The faults that hit the next request or its reply."""
        tick = self.tick()
        hits = [fault for fault, ticks in self._plan if tick in ticks and self.random.random() < fault.probability]
        self.strikes += len(hits)
        return hits


class _FaultyWire:
    """A drop or a corruption hits the request or its reply, evenly. A split hits both; a delay, the reply."""

    def __init__(self, wire: Wire, faults: LinkFaults) -> None:
        self._wire, self._faults = wire, faults
        self._on_reply: dict[str, Fault] = {}
        self._held: deque[tuple[float, bytes]] = deque()

    def send(self, frame: bytes) -> None:
        self._on_reply = {fault.kind: fault for fault in self._faults.strike()}
        if self._on_reply and self._faults.random.random() < 0.5:
            frame = self._damaged(frame)
            self._on_reply = {k: f for k, f in self._on_reply.items() if k in ("link-delay", "link-split")}
        if split := self._on_reply.get("link-split"):
            self._wire.send(frame[: len(frame) // 2])
            time.sleep(split.delay)
            frame = frame[len(frame) // 2 :]
        self._wire.send(frame)

    def receive(self, timeout_s: float) -> bytes:
        deadline = time.perf_counter() + timeout_s
        while not (self._held and self._held[0][0] <= time.perf_counter()):
            until = min(deadline, self._held[0][0]) if self._held else deadline
            if piece := self._wire.receive(until - time.perf_counter()):
                self._hold(self._damaged(piece))
            elif time.perf_counter() >= deadline:
                return b""
        return self._held.popleft()[1]

    def close(self) -> None:
        self._wire.close()

    def _hold(self, piece: bytes) -> None:
        delay, split = self._on_reply.get("link-delay"), self._on_reply.get("link-split")
        due, cut = (time.perf_counter() + (delay.delay if delay else 0), len(piece) // 2 if split else len(piece))
        parts = ((due, piece[:cut]), (due + (split.delay if split else 0), piece[cut:]))
        self._held.extend(part for part in parts if part[1])

    def _damaged(self, frame: bytes) -> bytes:
        if "link-drop" in self._on_reply or ("link-corrupt" in self._on_reply and self._wire.checks_integrity):
            return b""
        if "link-corrupt" not in self._on_reply or not frame:
            return frame
        bit = int(self._faults.random.integers(8 * len(frame)))
        return (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))

    @property
    def checks_integrity(self) -> bool:
        return self._wire.checks_integrity
