"""A Modbus server's application layer: functions 3, 4, 6, 16 and 23.

A slice would allocate, so a request is given as its place in a buffer.
"""

import registers as reg
from device import Device
from micropython import const

_READ_HOLDING = const(3)
_READ_INPUT = const(4)
_WRITE_ONE = const(6)
_WRITE_MANY = const(16)
_WRITE_AND_READ = const(23)

_ILLEGAL_FUNCTION = const(1)
_ILLEGAL_ADDRESS = const(2)
_ILLEGAL_VALUE = const(3)

_MAX_READ = const(125)
_MAX_WRITE = const(123)
_MAX_WRITE_WITH_READ = const(121)


def _field(data: bytearray, at: int) -> int:
    return data[at] << 8 | data[at + 1]


def _refuse(reply: bytearray, exception: int) -> int:
    reply[1] |= 0x80
    reply[2] = exception
    return 2


def request_length(data: bytearray, at: int, length: int) -> int:
    """The length of a request that starts with these bytes (1 or more), or the least that it can be.

    0 for an unknown function.
    """
    function = data[at]
    if function == _WRITE_AND_READ:
        return 10 + data[at + 9] if length > 9 else 10
    if function == _WRITE_MANY:
        return 6 + data[at + 5] if length > 5 else 6
    return 5 if function in (_READ_HOLDING, _READ_INPUT, _WRITE_ONE) else 0


def may_broadcast(data: bytearray, at: int, length: int) -> bool:
    """Whether a whole request is one that may be broadcast: a write to the inputs, and never to the settings."""
    write = 5 if data[at] == _WRITE_AND_READ else 1
    return length >= write + 2 and _field(data, at + write) >= reg.INPUTS_AT


def serve(device: Device, data: bytearray, at: int, length: int, reply: bytearray) -> int:
    """Serve a request. Its reply starts at reply[1], which leaves room for the unit. Returns its length."""
    function = reply[1] = data[at]
    reads = function in (_READ_HOLDING, _READ_INPUT, _WRITE_AND_READ)
    writes = function in (_WRITE_ONE, _WRITE_MANY, _WRITE_AND_READ)
    if not reads and not writes:
        return _refuse(reply, _ILLEGAL_FUNCTION)
    if length != request_length(data, at, length):
        return _refuse(reply, _ILLEGAL_VALUE)

    read_at = _field(data, at + 1)
    read_count = _field(data, at + 3)
    write = at + (5 if reads else 1)
    write_count = 1
    if reads and not 1 <= read_count <= _MAX_READ:
        return _refuse(reply, _ILLEGAL_VALUE)
    if writes and function != _WRITE_ONE:
        write_count = _field(data, write + 2)
        most = _MAX_WRITE_WITH_READ if reads else _MAX_WRITE
        if not 1 <= write_count <= most or data[write + 4] != 2 * write_count:
            return _refuse(reply, _ILLEGAL_VALUE)

    # Both ranges are checked before anything is written, so a refused request changes nothing.
    source = device.readable(read_at, read_count) if reads else None
    sink = device.writable(_field(data, write), write_count) if writes else None
    if (reads and source is None) or (writes and sink is None):
        return _refuse(reply, _ILLEGAL_ADDRESS)
    if sink is not None:
        write_at = _field(data, write)
        values = write + (2 if function == _WRITE_ONE else 5)
        for i in range(write_count):
            sink.words[write_at - sink.first + i] = _field(data, values + 2 * i)
        device.written(write_at, write_count)
    if source is None:
        for i in range(1, 5):
            reply[1 + i] = data[at + i]
        return 5
    reply[2] = 2 * read_count
    for i in range(read_count):
        word = source.words[read_at - source.first + i]
        reply[3 + 2 * i] = word >> 8
        reply[4 + 2 * i] = word & 0xFF
    return 2 + 2 * read_count
