"""One request and its own reply, over RTU or TCP. pymodbus's framers make and check the frames."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Protocol

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from targets.device import LinkCounts, Wire, clock_of
from targets.links.modbus.codes import EXCEPTION_FLAG

# A refusal is the function code and an exception code.
_REFUSAL_BYTES = 2

# A TCP frame starts with the transaction number (2 bytes), the protocol number (2, zero), a length (2) and the unit id.
# The length counts from the unit id, and is never above 254, so its first byte is zero too.
_TCP_HEADER_BYTES = 7
_TCP_TRANSACTION = slice(0, 2)
_TCP_ZEROS = slice(2, 5)
_TCP_LENGTH_AT = 5
_MAX_TRANSACTION = 0xFFFF

# An RTU frame has the unit id before its content, and a CRC after it.
_CRC_BYTES = 2
_RTU_OVERHEAD_BYTES = 1 + _CRC_BYTES

# This much of a noisy line is searched for the reply. It is four of the longest frames.
_MAX_SEARCHED_BYTES = 1024

# A reply that missed its timeout is awaited for this many more, before the line is taken to be clear.
_LATE_REPLY_TIMEOUTS = 2


@dataclass(frozen=True)
class Expected:
    """The reply that a request should get, unless it is refused."""

    start: bytes
    """Its first bytes, from the function code on."""
    length: int
    identifies_request: bool = False
    """Whether `start` tells it from the reply to any earlier request."""

    @property
    def refusal_start(self) -> bytes:
        """The first byte of a refusal."""
        return bytes([self.start[0] | EXCEPTION_FLAG])

    def matches(self, reply: bytes) -> bool:
        """Return whether this has the form of the reply, or of a refusal."""
        if len(reply) == self.length and reply.startswith(self.start):
            return True
        return len(reply) == _REFUSAL_BYTES and reply.startswith(self.refusal_start)


class Framing(Protocol):
    """Puts a request in a frame, and finds the reply to it among the bytes that come back."""

    def ask(self, request: bytes, expected: Expected, timeout_s: float, *, is_retry: bool) -> bytes | None:
        """Send a request once, and return its reply or refusal, or None after the timeout."""


class TcpFraming:
    """Modbus TCP. A reply is matched by its transaction id. A retry keeps the id, so either reply will do.

    Some devices put 0 in every reply, which the rig never sends. Their late replies are waited out, as on RTU.
    """

    def __init__(self, wire: Wire, unit: int, counts: LinkCounts) -> None:
        self._wire = wire
        self._unit = unit
        self._counts = counts
        self._encode = FramerSocket(DecodePDU(is_server=False)).encode
        self._transaction = 0
        self._received = b""
        self._device_omits_ids = False
        self._replies_owed = 0
        self.wrong_id: int | None = None
        """The id of a reply that had the right form and was discarded, if no reply has been accepted since."""

    def ask(self, request: bytes, expected: Expected, timeout_s: float, *, is_retry: bool) -> bytes | None:
        """Send a request once, and return its reply or refusal, or None after the timeout."""
        if not is_retry:
            if self._device_omits_ids:
                self._discard_late_replies(_LATE_REPLY_TIMEOUTS * timeout_s)
            self._replies_owed = 0
            self._transaction = self._transaction % _MAX_TRANSACTION + 1
        request_frame = self._encode(request, self._unit, self._transaction)
        self._wire.send(request_frame)
        self._replies_owed += 1
        deadline = time.perf_counter() + timeout_s
        while timeout_s > 0:
            self._received += self._wire.receive(timeout_s)
            while frame := self._take_frame():
                reply = frame[_TCP_HEADER_BYTES:]
                if expected.matches(reply) and self._accepts_id(int.from_bytes(frame[_TCP_TRANSACTION])):
                    self._replies_owed -= 1
                    self._counts.bytes += len(request_frame) + len(frame)
                    return reply
                self._counts.discarded += 1
            timeout_s = deadline - time.perf_counter()
        return None

    def _accepts_id(self, transaction: int) -> bool:
        self._device_omits_ids |= transaction == 0
        self.wrong_id = None if transaction in (0, self._transaction) else transaction
        return self.wrong_id is None

    def _discard_late_replies(self, wait_s: float) -> None:
        """Discard what has come unasked, after waiting up to this long for the replies that are owed."""
        deadline = time.perf_counter() + wait_s
        left_s = 0.0
        while True:
            self._received += self._wire.receive(left_s)
            while self._take_frame():
                self._counts.discarded += 1
                self._replies_owed -= 1
            left_s = deadline - time.perf_counter()
            if self._replies_owed <= 0 or left_s <= 0:
                return

    def _take_frame(self) -> bytes | None:
        """Remove and return the first frame received, if all of it has come."""
        received = self._received
        if len(received) <= _TCP_HEADER_BYTES:
            return None
        end = _TCP_LENGTH_AT + 1 + received[_TCP_LENGTH_AT]
        if any(received[_TCP_ZEROS]) or end <= _TCP_HEADER_BYTES:
            # This is no header, so there is no telling where the next frame starts.
            self._received = b""
            self._counts.discarded += 1
            return None
        if len(received) < end:
            return None
        self._received = received[end:]
        return received[:end]


class RtuFraming:
    """Modbus RTU. It has no transaction number, so a reply that is still owed is waited out before a new request.

    A frame is found by its content, never by timing: adapters echo, and deliver bytes in pieces.
    """

    def __init__(self, wire: Wire, unit: int, counts: LinkCounts, gap_s: float = 0.0) -> None:
        self._wire = wire
        self._clock = clock_of(wire)
        self._unit = unit
        self._counts = counts
        self._gap_s = gap_s
        self._encode = FramerRTU(DecodePDU(is_server=False)).encode
        self._adapter_echoes = False
        self._replies_owed = 0
        self._last_reply_bytes = 0
        self._gap_ends_at = 0.0

    def ask(self, request: bytes, expected: Expected, timeout_s: float, *, is_retry: bool) -> bytes | None:
        """Send a request once, and return its reply or refusal, or None after the timeout."""
        if not is_retry:
            if not expected.identifies_request:
                self._clear_line(_LATE_REPLY_TIMEOUTS * timeout_s)
            elif self._replies_owed:
                # A late reply cannot be mistaken for this one, so it need not be waited for.
                self._clear_line(0.0)
        if (gap_left_s := self._gap_ends_at - self._clock.now()) > 0:
            self._clock.sleep(gap_left_s)
        frame = self._encode(request, self._unit, 0)
        self._wire.send(frame)
        self._replies_owed += 1
        self._last_reply_bytes = expected.length + _RTU_OVERHEAD_BYTES

        # The reply to function 5, 6 or 22 is a copy of its request. It is an echo only if earlier requests had one.
        reply_is_a_copy = request == expected.start
        echo = frame if self._adapter_echoes or not reply_is_a_copy else b""
        reply = self._await_reply(expected, echo, timeout_s)
        if reply:
            self._replies_owed -= 1
            self._counts.bytes += len(frame) + len(reply) + _RTU_OVERHEAD_BYTES
            self._gap_ends_at = self._clock.now() + self._gap_s
        return reply

    def _await_reply(self, expected: Expected, echo: bytes, timeout_s: float) -> bytes | None:
        """Receive until the reply has come. The first copy of `echo` is the adapter's, and is removed."""
        received = b""
        deadline = self._clock.now() + timeout_s
        while timeout_s > 0:
            received = received[-_MAX_SEARCHED_BYTES:] + self._wire.receive(timeout_s)
            if echo and echo in received:
                received = received.replace(echo, b"", 1)
                echo = b""
                self._adapter_echoes = True
            echo_is_arriving = echo and self._adapter_echoes and echo.startswith(received)
            if not echo_is_arriving and (reply := self._find_reply(received, expected)):
                if len(received) > len(reply) + _RTU_OVERHEAD_BYTES:
                    self._counts.discarded += 1
                return reply
            timeout_s = deadline - self._clock.now()
        if received:
            self._counts.discarded += 1
        return None

    def _clear_line(self, wait_s: float) -> None:
        """Discard what has come unasked, after waiting up to this long for the replies that are owed."""
        received = self._wire.receive(0)
        deadline = self._clock.now() + wait_s
        while len(received) < self._replies_owed * self._last_reply_bytes:
            if (left_s := deadline - self._clock.now()) <= 0:
                break
            received += self._wire.receive(left_s)
        if received:
            self._counts.discarded += 1
        self._replies_owed = 0

    def _find_reply(self, received: bytes, expected: Expected) -> bytes | None:
        """Return the content of the first frame that has the expected form and a good CRC."""
        for start, length in ((expected.start, expected.length), (expected.refusal_start, _REFUSAL_BYTES)):
            frame_start = bytes([self._unit]) + start
            position = received.find(frame_start)
            while 0 <= position <= len(received) - length - _RTU_OVERHEAD_BYTES:
                crc_at = position + 1 + length
                crc = int.from_bytes(received[crc_at : crc_at + _CRC_BYTES])
                if FramerRTU.check_CRC(received[position:crc_at], crc):
                    return received[position + 1 : crc_at]
                position = received.find(frame_start, position + 1)
        return None
