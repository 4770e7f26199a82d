"""Modbus RTU framing.

A request is served the moment that its length and CRC agree. A pause never discards bytes, since USB
adapters deliver frames in pieces. After a pause, a request is sought behind any stray bytes.
"""

from array import array

import modbus
import registers as reg
from device import Device
from micropython import const
from settings import LINE_UNIT as UNIT

_BROADCAST = const(0)
_OUR_UNITS = (UNIT, _BROADCAST)
_MAX_FRAME = const(256)
# Longer than a frame, so that old bytes are dropped in batches and not at every byte.
_BUFFER_BYTES = const(_MAX_FRAME + _MAX_FRAME // 2)


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value


_CRC_TABLE = array("H", map(_crc_of_byte, range(256)))


def _crc(data: bytearray, start: int, end: int) -> int:
    """The CRC of a whole frame, its own two bytes included, is 0."""
    value = 0xFFFF
    for i in range(start, end):
        value = value >> 8 ^ _CRC_TABLE[value & 0xFF ^ data[i]]
    return value


class Server:
    """A Modbus RTU server that is given one byte at a time."""

    def __init__(self, device: Device) -> None:
        self.length = 0
        self._device = device
        self._received = bytearray(_BUFFER_BYTES)
        self._reply = bytearray(_MAX_FRAME)
        self._views: dict[int, memoryview] = {}
        self._sent_length = 0  # Of the last reply, while its echo may still come.
        self._repeats = 0  # How many requests in a row were copies of the reply before them.
        self._line_is_ours = False  # From a reply until t3.5 of silence after it, in which no master may start.

    def receive(self, byte: int) -> "memoryview | None":
        """Take one byte from the line. Return the reply to send after t3.5, or None."""
        received = self._received
        if self.length == _BUFFER_BYTES:
            for i in range(_MAX_FRAME):
                received[i] = received[i + _BUFFER_BYTES - _MAX_FRAME]
            self.length = _MAX_FRAME
        received[self.length] = byte
        self.length += 1
        whole = self.length >= reg.SHORTEST_FRAME and self._missing_bytes(0) == 0
        return self._serve(0) if whole and self._crc_is_valid(0) else None

    def pause(self) -> "memoryview | None":
        """Act on a silence on the line. Return the reply to send after t3.5, or None."""
        received = self._received
        if self.length and self._is_last_reply(0):
            return self._serve(0)
        first = max(self.length - _MAX_FRAME, 0)
        # A known function at its exact length is the best evidence, so it is sought first.
        for start in range(first, self.length - 3):
            if received[start] in _OUR_UNITS and self._missing_bytes(start) == 0 and self._crc_is_valid(start):
                return self._serve(start)
        # Then a request to refuse, or another unit's frame to drop, unless a request may still be coming.
        # The CRC of a request's start proves nothing: a frame that ends in 0 also checks without that byte.
        for start in range(first, self.length - 3):
            if received[start] in _OUR_UNITS and self._missing_bytes(start) > 0:
                break
            if (start == 0 or received[start] == UNIT) and self._crc_is_valid(start):
                return self._serve(start)
        return None

    def sent(self, length: int) -> None:
        """Note that a reply of this many bytes goes out."""
        self.length = 0
        self._sent_length = length
        self._line_is_ours = True

    def line_is_free(self) -> None:
        """Note that the line has been silent for t3.5."""
        self._line_is_ours = False

    def forget_reply(self) -> None:
        """Note that the line has been silent for so long that no echo can come."""
        self._sent_length = 0

    def _is_last_reply(self, start: int) -> bool:
        if self.length - start != self._sent_length:
            return False
        for i in range(self._sent_length):  # noqa: SIM110 - a generator would allocate
            if self._received[start + i] != self._reply[i]:
                return False
        return True

    def _is_echo(self, start: int) -> bool:
        """A copy of the last reply is its echo, unless it is also a request that a master could be repeating."""
        is_copy = self._is_last_reply(start)
        may_be_request = self._missing_bytes(start) == 0 and not self._line_is_ours
        is_repeat = is_copy and may_be_request and self._repeats < reg.MOST_REPEATED_WRITES
        self._repeats = self._repeats + 1 if is_repeat else 0
        self._sent_length = 0
        return is_copy and not is_repeat

    def _crc_is_valid(self, start: int) -> bool:
        return _crc(self._received, start, self.length) == 0

    def _missing_bytes(self, start: int) -> int:
        """How many bytes the frame from `start` lacks. Negative if it is too long, or its function unknown."""
        length = self.length - start
        return 3 + modbus.request_length(self._received, start + 1, length - 1) - length

    def _serve(self, start: int) -> "memoryview | None":
        received = self._received
        reply = self._reply
        unit = received[start]
        length = self.length - start
        is_echo = self._is_echo(start)
        self.length = 0
        # A frame with the top bit of its function set is a reply: ours, on a line that echoes.
        if is_echo or unit not in _OUR_UNITS or received[start + 1] >= 0x80:
            return None
        if unit == _BROADCAST and not modbus.may_broadcast(received, start + 1, length - 3):
            return None
        size = 1 + modbus.serve(self._device, received, start + 1, length - 3, reply)
        if unit == _BROADCAST:
            return None
        reply[0] = UNIT
        check = _crc(reply, 0, size)
        reply[size] = check & 0xFF
        reply[size + 1] = check >> 8
        # A view is allocated, so one is kept for each size of reply.
        if size not in self._views:
            self._views[size] = memoryview(reply)[: size + 2]
        return self._views[size]
