"""Bytes to and from a socket or a serial port, each in the way that wakes soonest on this operating system."""

from __future__ import annotations

import os
import select
import socket
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import serial

from targets.errors import TargetError

# Far more than the longest Modbus frame, so that one read takes all that has come.
_READ_BYTES = 4096

# A COM port's time-out cannot be changed without setting up the line again. So it is short, and reads are repeated.
_PORT_POLL_S = 0.001

# On Windows, Ctrl-C does not end a wait for a socket. So no single wait is longer than this.
_LONGEST_WAIT_S = 0.5


class Stream(Protocol):
    """A stream of bytes. Both methods raise `TargetError` once it is lost."""

    def send(self, frame: bytes) -> None:
        """Send all of these bytes."""

    def receive(self, timeout_s: float) -> bytes:
        """Return the bytes that have come, as soon as there are any, or none after the time-out."""


class SelectedStream:
    """A non-blocking socket or POSIX descriptor. `select` wakes the moment that bytes come."""

    def __init__(self, channel: socket.socket | int, name: str, timeout_s: float) -> None:
        """`name` is for error messages, and `timeout_s` is the longest wait to send."""
        self._descriptors = [channel if isinstance(channel, int) else channel.fileno()]
        self._read: Callable[[int], bytes] = partial(os.read, channel) if isinstance(channel, int) else channel.recv
        self._write: Callable[[bytes], int] = partial(os.write, channel) if isinstance(channel, int) else channel.send
        self._name = name
        self._timeout_s = timeout_s

    def send(self, frame: bytes) -> None:
        """Send all of these bytes."""
        while frame:
            try:
                frame = frame[self._write(frame) :]
            except BlockingIOError:
                _, writable, _ = select.select([], self._descriptors, [], self._timeout_s)
                if not writable:
                    raise _lost(self._name, "it takes no more bytes") from None
            except OSError as error:
                raise _lost(self._name, error.strerror) from error

    def receive(self, timeout_s: float) -> bytes:
        """Return the bytes that have come, as soon as there are any, or none after the time-out."""
        try:
            while not select.select(self._descriptors, [], [], min(max(timeout_s, 0), _LONGEST_WAIT_S))[0]:
                timeout_s -= _LONGEST_WAIT_S
                if timeout_s <= 0:
                    return b""
            if received := self._read(_READ_BYTES):
                return received
        except BlockingIOError:
            return b""
        except OSError as error:
            raise _lost(self._name, error.strerror) from error
        raise _lost(self._name, "the other end closed it")


class PortStream:
    """A serial port through pyserial's own calls, which is the only way to a COM port."""

    def __init__(self, port: serial.Serial, timeout_s: float) -> None:
        """`timeout_s` is the longest wait to send."""
        self._port = port
        port.timeout = _PORT_POLL_S
        port.write_timeout = timeout_s

    def send(self, frame: bytes) -> None:
        """Send all of these bytes."""
        try:
            self._port.write(frame)
        except OSError as error:
            raise _lost(self._port.port, str(error)) from error

    def receive(self, timeout_s: float) -> bytes:
        """Return the bytes that have come, as soon as there are any, or none after the time-out."""
        port = self._port
        deadline = time.perf_counter() + timeout_s
        try:
            while not port.in_waiting:
                if time.perf_counter() >= deadline:
                    return b""
                if first := port.read(1):
                    return first + port.read(port.in_waiting)
            return port.read(port.in_waiting)
        except OSError as error:
            raise _lost(port.port, str(error)) from error


def serial_stream(port: serial.Serial, timeout_s: float) -> Stream:
    """Return the stream of an open serial port. `timeout_s` is the longest wait to send."""
    if sys.platform == "win32":
        return PortStream(port, timeout_s)
    return SelectedStream(port.fileno(), str(port.port), timeout_s)


def _lost(name: str | None, cause: str | None) -> TargetError:
    return TargetError(f"the link to {name} is lost: {cause}")
