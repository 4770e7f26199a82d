"""Modbus ASCII, which is what a line of seven data bits carries."""

from __future__ import annotations

import re
import time

from pymodbus.framer import FramerAscii, FramerRTU

from targets.device import Wire

_CRC_BYTES = 2

# A frame is a colon, its bytes and their checksum in hexadecimal, and the end of a line.
_FRAME = re.compile(rb":((?:[0-9A-Fa-f]{2}){3,})\r\n")
_MAX_FRAME_CHARACTERS = 513


class AsciiWire:
    """A `targets.device.Wire` that takes and gives RTU frames, and carries them as ASCII frames."""

    # A frame with a wrong checksum is dropped here.
    checks_integrity = True

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._unsent = b""
        self._received = b""

    def send(self, frame: bytes) -> None:
        """Send a frame, once all of its pieces have been given."""
        self._unsent += frame
        content = self._unsent[:-_CRC_BYTES]
        if content and with_crc(content) == self._unsent:
            self._unsent = b""
            checked = content + bytes([FramerAscii.compute_LRC(content)])
            self._wire.send(b":" + checked.hex().upper().encode() + b"\r\n")

    def receive(self, timeout_s: float) -> bytes:
        """Return whole frames, as soon as any has come. After the timeout, return no bytes."""
        deadline = time.perf_counter() + timeout_s
        while True:
            self._received += self._wire.receive(max(deadline - time.perf_counter(), 0))
            lines, end, rest = self._received.rpartition(b"\n")
            self._received = rest[-_MAX_FRAME_CHARACTERS:]
            frames = [bytes.fromhex(digits.decode()) for digits in _FRAME.findall(lines + end)]
            contents = [frame[:-1] for frame in frames if FramerAscii.check_LRC(frame[:-1], frame[-1])]
            if contents or time.perf_counter() >= deadline:
                return b"".join(map(with_crc, contents))

    def close(self) -> None:
        """Release the port."""
        self._wire.close()


def with_crc(content: bytes) -> bytes:
    """Return the RTU frame that has this unit id, function and data."""
    return content + FramerRTU.compute_CRC(content).to_bytes(_CRC_BYTES)
