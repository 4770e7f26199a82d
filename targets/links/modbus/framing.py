"""One request and its own reply, over RTU or TCP. pymodbus's framers make and check the frames."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Protocol

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from targets.device import LinkCounts, Wire

_EXCEPTION = 0x80
_TCP_HEADER = 7
_KEPT_BYTES = 1024


@dataclass(frozen=True)
class Expected:
    """The reply that a request should get, unless it is refused."""

    start: bytes
    length: int
    identifies_request: bool = False
    """Whether `start` tells it from the reply to any earlier request."""


class Framing(Protocol):
    def ask(self, request: bytes, expected: Expected, timeout_s: float, *, is_retry: bool) -> bytes | None:
        """The reply or the exception, or None after the time-out. `is_retry` marks a retry."""


class TcpFraming:
    """A reply is matched by its transaction number. A retry keeps the number, so either reply will do."""

    def __init__(self, wire: Wire, unit: int, counts: LinkCounts) -> None:
        self._wire, self._unit, self._counts = wire, unit, counts
        self._encode = FramerSocket(DecodePDU(is_server=False)).encode
        self._transaction, self._heard = 0, b""

    def ask(self, request: bytes, expected: Expected, timeout_s: float, *, is_retry: bool) -> bytes | None:
        if not is_retry:
            self._transaction = self._transaction % 0xFFFF + 1
        frame = self._encode(request, self._unit, self._transaction)
        self._wire.send(frame)
        deadline = time.perf_counter() + timeout_s
        while timeout_s > 0:
            self._heard += self._wire.receive(timeout_s)
            while len(heard := self._heard) > _TCP_HEADER:
                end = _TCP_HEADER - 1 + heard[5]
                if heard[2:5] != b"\0\0\0" or end <= _TCP_HEADER:
                    end = len(heard)
                elif len(heard) < end:
                    break
                reply, self._heard = heard[_TCP_HEADER:end], heard[end:]
                fits = len(reply) == expected.length and reply.startswith(expected.start)
                if heard[:4] == frame[:4] and (fits or (len(reply) == 2 and reply[0] == request[0] | _EXCEPTION)):
                    self._counts.bytes += len(frame) + end
                    return reply
                self._counts.discarded += 1
            timeout_s = deadline - time.perf_counter()
        return None


class RtuFraming:
    """RTU has no transaction number, so a reply that is still owed is waited out before a new request.

    A frame is found by its content, never by timing: adapters echo, and deliver bytes in pieces.
    """

    def __init__(self, wire: Wire, unit: int, counts: LinkCounts, gap_s: float = 0.0) -> None:
        self._wire, self._unit, self._counts, self._gap_s = wire, bytes([unit]), counts, gap_s
        self._encode = FramerRTU(DecodePDU(is_server=False)).encode
        self._echoes = False
        self._owed, self._last, self._quiet_at = 0, Expected(b"", 0), 0.0

    def ask(self, request: bytes, expected: Expected, timeout_s: float, *, is_retry: bool) -> bytes | None:
        if not is_retry and (self._owed or not expected.identifies_request):
            self._clear_line(0.0 if expected.identifies_request else timeout_s)
        if (wait_s := self._quiet_at - time.perf_counter()) > 0:
            time.sleep(wait_s)
        frame = self._encode(request, self._unit[0], 0)
        self._wire.send(frame)
        self._owed, self._last = self._owed + 1, expected
        # The reply to function 6 is a copy of its request. An echo is known from earlier requests.
        echo = frame if self._echoes or request != expected.start else b""
        heard, deadline = b"", time.perf_counter() + timeout_s
        while timeout_s > 0:
            heard = heard[-_KEPT_BYTES:] + self._wire.receive(timeout_s)
            if echo and echo in heard:
                heard, echo, self._echoes = heard.replace(echo, b"", 1), b"", True
            if not (echo and self._echoes and echo.startswith(heard)) and (reply := self._find(heard, expected)):
                self._owed -= 1
                self._counts.discarded += len(heard) > len(reply) + 3
                self._counts.bytes += len(frame) + len(reply) + 3
                self._quiet_at = time.perf_counter() + self._gap_s
                return reply
            timeout_s = deadline - time.perf_counter()
        self._counts.discarded += bool(heard)
        return None

    def _clear_line(self, patience_s: float) -> None:
        heard = self._wire.receive(0)
        deadline = time.perf_counter() + 2 * patience_s
        while len(heard) < self._owed * (self._last.length + 3):
            if (left_s := deadline - time.perf_counter()) <= 0:
                break
            heard += self._wire.receive(left_s)
        self._counts.discarded += bool(heard)
        self._owed = 0

    def _find(self, heard: bytes, expected: Expected) -> bytes | None:
        refusal = bytes([expected.start[0] | _EXCEPTION])
        for start, length in ((expected.start, expected.length), (refusal, 2)):
            at = heard.find(self._unit + start)
            while 0 <= at <= len(heard) - length - 3:
                end = at + 1 + length
                if FramerRTU.check_CRC(heard[at:end], int.from_bytes(heard[end : end + 2])):
                    return heard[at + 1 : end]
                at = heard.find(self._unit + start, at + 1)
        return None
