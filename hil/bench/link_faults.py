"""Scheduled faults in the link: frames that are dropped, damaged, split or late."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from hil.bench.faults import FaultLog
from hil.bench.stimulus import random_stream
from hil.core.case import Case, Fault, FaultKind
from targets.device import Link, Wire, clock_of
from targets.errors import NoReply

# No fault is in force at this tick, which stands for the times before and after the run.
_NO_TICK = -1

_Answer = TypeVar("_Answer")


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

    def wrap_link(self, link: Link, retries: int) -> Link:
        """Return a link on which the faults strike, for one whose wire is out of reach."""
        return _FaultyLink(link, retries, self) if self._schedule else link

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
        self.clock = clock_of(wire)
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
            self.clock.sleep(split.delay_s)
            frame = frame[middle:]
        self._wire.send(frame)

    def receive(self, timeout_s: float) -> bytes:
        deadline = self.clock.now() + timeout_s
        while not (self._held_back and self._held_back[0][0] <= self.clock.now()):
            until = min(deadline, self._held_back[0][0]) if self._held_back else deadline
            if piece := self._wire.receive(until - self.clock.now()):
                self._hold_back(self._damaged(piece))
            elif self.clock.now() >= deadline:
                return b""
        _, piece = self._held_back.popleft()
        return piece

    def close(self) -> None:
        self._wire.close()

    def _hold_back(self, piece: bytes) -> None:
        delay = self._pending.get(FaultKind.LINK_DELAY)
        split = self._pending.get(FaultKind.LINK_SPLIT)
        due = self.clock.now() + (delay.delay_s if delay else 0)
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


class _FaultyLink:
    """Faults as they would show on a connection: a damaged frame is a dropped one, and a split frame is a late one."""

    def __init__(self, link: Link, retries: int, faults: LinkFaults) -> None:
        self.counts = link.counts
        self.timeout_s = link.timeout_s
        self._link = link
        self._tries = retries + 1
        self._faults = faults

    def resolution(self, name: str) -> float:
        return self._link.resolution(name)

    def is_writable(self, name: str) -> bool:
        return self._link.is_writable(name)

    def can_tear(self, name: str) -> bool:
        return self._link.can_tear(name)

    def read(self, names: Sequence[str]) -> Sequence[float]:
        return self._ask(lambda: self._link.read(names)) if names else []

    def write(self, values: Mapping[str, float]) -> Mapping[str, float]:
        return self._ask(lambda: self._link.write(values)) if values else {}

    def _ask(self, request: Callable[[], _Answer]) -> _Answer:
        """A late reply is still taken during the retries."""
        try_s = self.timeout_s / self._tries
        for tries_left in range(self._tries, 0, -1):
            hits = self._faults.strike()
            is_lost = any(fault.kind in (FaultKind.LINK_DROP, FaultKind.LINK_CORRUPT) for fault in hits)
            delay_s = sum(fault.delay_s for fault in hits)
            if not is_lost and delay_s < tries_left * try_s:
                answer = request()
                if delay_s:
                    time.sleep(delay_s)
                    self.counts.retries += int(delay_s / try_s)
                return answer
            # Half of the losses hit the reply, after the device has obeyed the request.
            if not is_lost or self._faults.random.random() < 1 / 2:
                request()
            time.sleep(try_s)
            self.counts.retries += tries_left > 1
        raise NoReply(f"the device did not answer in {self._tries} tries of {try_s:g} s")
