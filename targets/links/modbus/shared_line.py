"""A server's side of a Modbus RTU line, on which it also hears other units, and perhaps itself."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from targets.device import Wire
from targets.links.modbus.ascii import with_crc
from targets.links.modbus.codes import EXCEPTION_FLAG, Function

# Every unit obeys a request to this id, and none answers.
_BROADCAST = 0

# A frame is a unit id, a function, data, and a CRC of two bytes.
_CRC_BYTES = 2
_MIN_FRAME_BYTES = 4
_MAX_FRAME_BYTES = 256
_EXCEPTION_BYTES = 5

# After this much silence, bytes that begin no frame are skipped. A USB adapter holds bytes back for 16 ms.
_SILENCE_S = 0.03

# An adapter that echoes has done so within this time of the last byte.
_ECHO_S = 0.05

# The request and the reply of each function: the bytes of a frame, and the place of a count of further bytes, if any.
_READ_FORMS = ((8, None), (5, 2))
_FORMS: dict[int, tuple[tuple[int, int | None], ...]] = {
    Function.READ_COILS: _READ_FORMS,
    Function.READ_DISCRETE_INPUTS: _READ_FORMS,
    Function.READ_HOLDING_REGISTERS: _READ_FORMS,
    Function.READ_INPUT_REGISTERS: _READ_FORMS,
    Function.WRITE_COIL: ((8, None),),
    Function.WRITE_REGISTER: ((8, None),),
    Function.WRITE_COILS: ((9, 6), (8, None)),
    Function.WRITE_REGISTERS: ((9, 6), (8, None)),
    Function.MASK_WRITE_REGISTER: ((10, None),),
    Function.WRITE_AND_READ_REGISTERS: ((13, 10), (5, 2)),
}


class SharedLine:
    """Follows all traffic frame by frame, so that another unit's data is never taken for a request."""

    def __init__(self, wire: Wire, unit: int, answer: Callable[[bytes], bytes], gap_s: float) -> None:
        """Listen as one unit.

        Args:
            wire: The line.
            unit: The only id under which anything is sent.
            answer: Turns a request into its reply. Each runs from the function code to the last of the data.
            gap_s: The silence that must come before a reply.
        """
        self._wire = wire
        self._unit = unit
        self._answer = answer
        self._gap_s = gap_s
        self._received = b""
        self._adapter_echoes: bool | None = None
        self._last_reply = b""
        self._last_reply_is_a_copy = False
        self._replied_at = -math.inf

    def attend(self) -> None:
        """Wait a moment for bytes, and answer if they complete a request to this unit."""
        piece = self._wire.receive(_SILENCE_S)
        self._received = self._received[-2 * _MAX_FRAME_BYTES :] + piece
        while frame := self._take_frame(is_silent=not piece):
            if not self._is_echo(frame) and _is_request(frame):
                self._obey(frame)

    def _take_frame(self, *, is_silent: bool) -> bytes:
        """Remove and return the next frame. Return no bytes if none is complete."""
        for start in range(len(self._received) - _MIN_FRAME_BYTES + 1):
            rest = self._received[start:]
            lengths = _possible_lengths(rest)
            for length in lengths:
                if length <= len(rest) and with_crc(rest[: length - _CRC_BYTES]) == rest[:length]:
                    self._received = rest[length:]
                    return rest[:length]
            if any(len(rest) < length <= _MAX_FRAME_BYTES for length in lengths) and not is_silent:
                break
        return b""

    def _is_echo(self, frame: bytes) -> bool:
        last_reply = self._last_reply
        self._last_reply = b""
        if not last_reply:
            return False
        if not self._last_reply_is_a_copy:
            self._adapter_echoes = frame == last_reply
        # The reply to function 5, 6 or 22 is a copy of its request, which the master may also send again.
        is_prompt = time.perf_counter() - self._replied_at < _ECHO_S
        return frame == last_reply and (is_prompt if self._adapter_echoes is None else self._adapter_echoes)

    def _obey(self, frame: bytes) -> None:
        unit = frame[0]
        request = frame[1:-_CRC_BYTES]
        if unit == _BROADCAST:
            self._answer(request)
        # If another frame has followed, the master has stopped waiting, and a reply would collide with it.
        elif unit == self._unit and len(self._received) < _MIN_FRAME_BYTES:
            reply = with_crc(bytes([unit]) + self._answer(request))
            time.sleep(self._gap_s)
            self._wire.send(reply)
            self._received = b""
            self._last_reply = reply
            self._last_reply_is_a_copy = reply == frame
            self._replied_at = time.perf_counter()


def _possible_lengths(received: bytes) -> list[int]:
    """List how long a frame that starts here could be: as a request, and then as a reply."""
    function = received[1]
    if function & EXCEPTION_FLAG:
        return [_EXCEPTION_BYTES]
    if function not in _FORMS:
        return [len(received)]
    return [length + _count_at(received, place) for length, place in _FORMS[function]]


def _count_at(received: bytes, place: int | None) -> int:
    return received[place] if place is not None and place < len(received) else 0


def _is_request(frame: bytes) -> bool:
    return not frame[1] & EXCEPTION_FLAG and _possible_lengths(frame)[0] == len(frame)
