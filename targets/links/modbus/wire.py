"""A stream of bytes to a device: a serial port or a socket."""

from __future__ import annotations

import os
import select
import socket
import time
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

import serial

from targets.device import Wire
from targets.errors import SetupError, TargetError

_SERIAL_OPTIONS = {"baud": "115200", "parity": "N", "stop": "1"}


@dataclass(frozen=True)
class SerialAddress:
    port: str
    baud: int
    parity: str
    stop_bits: int


@dataclass(frozen=True)
class TcpAddress:
    host: str
    port: int


def is_url(text: str) -> bool:
    return text.startswith(("rtu:", "tcp:"))


def parse_url(url: str) -> SerialAddress | TcpAddress:
    """`rtu:PORT?baud=115200&parity=N&stop=1` or `tcp://HOST:PORT`. With no host, it is loopback."""
    if url.startswith("rtu:"):
        port, _, query = url.removeprefix("rtu:").partition("?")
        options = _SERIAL_OPTIONS | dict(parse_qsl(query, keep_blank_values=True))
        baud, parity, stop = options["baud"], options["parity"].upper(), options["stop"]
        known = len(options) == len(_SERIAL_OPTIONS) and parity in ("N", "E", "O") and stop in ("1", "2")
        if port and known and baud.isdecimal() and 50 <= int(baud) <= 12_000_000:
            return SerialAddress(port, int(baud), parity, int(stop))
        raise SetupError(f"{url!r}: write rtu:PORT?baud=115200&parity=N&stop=1, with parity N, E or O")
    try:
        parts = urlsplit(url)
        if parts.scheme == "tcp" and parts.netloc and parts.path in ("", "/") and not parts.query:
            return TcpAddress(parts.hostname or "127.0.0.1", 502 if parts.port is None else parts.port)
    except ValueError:
        pass
    raise SetupError(f"{url!r}: write tcp://HOST:PORT, with a port up to 65535, or rtu:PORT")


def open_wire(address: SerialAddress | TcpAddress, timeout_s: float, boot_s: float = 0.0) -> Wire:
    """A device that refuses the connection may still be starting, and is given `boot_s`."""
    if isinstance(address, SerialAddress):
        return SerialWire(address, timeout_s)
    deadline = time.monotonic() + boot_s
    while True:
        try:
            return SocketWire(socket.create_connection((address.host, address.port), timeout_s))
        except (OSError, UnicodeError) as error:
            if not isinstance(error, ConnectionRefusedError) or time.monotonic() > deadline:
                raise TargetError(f"cannot connect to {address.host} port {address.port}: {error}") from error
        time.sleep(0.05)


class _Stream:
    """Reads and writes a non-blocking descriptor directly, which wakes the moment that bytes come."""

    def __init__(self, descriptor: int, name: str, timeout_s: float) -> None:
        self._descriptor, self._name, self._timeout_s = descriptor, name, timeout_s

    def send(self, frame: bytes) -> None:
        while frame:
            try:
                frame = frame[os.write(self._descriptor, frame) :]
            except BlockingIOError:
                if not select.select([], [self._descriptor], [], self._timeout_s)[1]:
                    raise self._lost("it takes no more bytes") from None
            except OSError as error:
                raise self._lost(error.strerror) from error

    def receive(self, timeout_s: float) -> bytes:
        try:
            if not select.select([self._descriptor], [], [], max(timeout_s, 0))[0]:
                return b""
            if received := os.read(self._descriptor, 4096):
                return received
        except BlockingIOError:
            return b""
        except OSError as error:
            raise self._lost(error.strerror) from error
        raise self._lost("the other end closed it")

    def _lost(self, cause: str | None) -> TargetError:
        return TargetError(f"the link to {self._name} is lost: {cause}")


class SerialWire(_Stream):
    checks_integrity = False

    def __init__(self, address: SerialAddress, timeout_s: float) -> None:
        try:
            self._port = serial.Serial(
                address.port, address.baud, parity=address.parity, stopbits=address.stop_bits, exclusive=True
            )
        except Exception as error:  # pyserial lets termios.error through, which has no narrower base
            raise TargetError(f"cannot open {address.port}: {error}") from error
        super().__init__(self._port.fileno(), address.port, timeout_s)

    def close(self) -> None:
        self._port.close()


class SocketWire(_Stream):
    checks_integrity = True

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        host, port = connection.getpeername()[:2]
        super().__init__(connection.fileno(), f"{host} port {port}", connection.gettimeout() or 1.0)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)

    def close(self) -> None:
        self._socket.close()
