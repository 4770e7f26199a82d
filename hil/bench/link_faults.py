"""Scheduled faults in the link: frames that are dropped, damaged, split or late."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable

from hil.bench.faults import FaultLog
from hil.bench.stimulus import random_stream
from hil.core.case import Case, Fault, FaultKind
from targets.device import Wire

# No fault is in force at this tick, which stands for the times before and after the run.
_NO_TICK = -1


class LinkFaults:
    """A case's link faults. They exist before the device does, since they wrap the wire to it."""

    def __init__(self, case: Case, seed: int) -> None:
        self._schedule = [
            (position, fault, case.fault_ticks(fault))
            for position, fault in enumerate(case.faults)
            if fault.kind.is_on_link
        ]
        self._current_tick: Callable[[], int] = lambda: _NO_TICK
        self.random = random_stream(seed, "link")
        self.log = FaultLog()
        self.strikes = 0

    def wrap(self, wire: Wire) -> Wire:
        """Return a wire on which the faults strike."""
        return _FaultyWire(wire, self) if self._schedule else wire

    def start(self, current_tick: Callable[[], int]) -> None:
        """Let the faults strike, by this clock."""
        self._current_tick = current_tick

    def stop(self) -> None:
        """Let no more faults strike."""
        self._current_tick = lambda: _NO_TICK

    def strike(self) -> list[Fault]:
        """Draw the faults that hit the next request or its reply."""
        tick = self._current_tick()
        hits = []
        for position, fault, ticks in self._schedule:
            if tick in ticks and self.random.random() < fault.probability:
                self.log.note(position, tick)
                hits.append(fault)
        self.strikes += len(hits)
        return hits


class _FaultyWire:
    """A drop or a corruption hits the request or its reply, evenly. A split hits both, and a delay the reply."""

    def __init__(self, wire: Wire, faults: LinkFaults) -> None:
        self._wire = wire
        self._faults = faults
        self._pending: dict[FaultKind, Fault] = {}
        self._held_back: deque[tuple[float, bytes]] = deque()

    @property
    def checks_integrity(self) -> bool:
        return self._wire.checks_integrity

    def send(self, frame: bytes) -> None:
        self._pending = {fault.kind: fault for fault in self._faults.strike()}
        hits_request = self._pending and self._faults.random.random() < 1 / 2
        if hits_request:
            frame = self._damaged(frame)
            self._pending.pop(FaultKind.LINK_DROP, None)
            self._pending.pop(FaultKind.LINK_CORRUPT, None)
        if split := self._pending.get(FaultKind.LINK_SPLIT):
            middle = len(frame) // 2
            self._wire.send(frame[:middle])
            time.sleep(split.delay_s)
            frame = frame[middle:]
        self._wire.send(frame)

    def receive(self, timeout_s: float) -> bytes:
        deadline = time.perf_counter() + timeout_s
        while not (self._held_back and self._held_back[0][0] <= time.perf_counter()):
            until = min(deadline, self._held_back[0][0]) if self._held_back else deadline
            if piece := self._wire.receive(until - time.perf_counter()):
                self._hold_back(self._damaged(piece))
            elif time.perf_counter() >= deadline:
                return b""
        _, piece = self._held_back.popleft()
        return piece

    def close(self) -> None:
        self._wire.close()

    def _hold_back(self, piece: bytes) -> None:
        delay = self._pending.get(FaultKind.LINK_DELAY)
        split = self._pending.get(FaultKind.LINK_SPLIT)
        due = time.perf_counter() + (delay.delay_s if delay else 0)
        parts = [(due, piece)]
        if split:
            middle = len(piece) // 2
            parts = [(due, piece[:middle]), (due + split.delay_s, piece[middle:])]
        self._held_back.extend((time_due, part) for time_due, part in parts if part)

    def _damaged(self, frame: bytes) -> bytes:
        is_corrupted = FaultKind.LINK_CORRUPT in self._pending
        if FaultKind.LINK_DROP in self._pending or (is_corrupted and self._wire.checks_integrity):
            return b""
        if not (is_corrupted and frame):
            return frame
        flipped_bit = 1 << int(self._faults.random.integers(8 * len(frame)))
        return (int.from_bytes(frame) ^ flipped_bit).to_bytes(len(frame))
