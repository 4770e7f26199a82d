"""A stream of bytes to a device: a serial port or a socket."""

from __future__ import annotations

import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

import serial

from targets.device import Wire
from targets.errors import SetupError, TargetError
from targets.links.modbus.ascii import AsciiWire
from targets.system.streams import SelectedStream, serial_stream
from targets.system.terminal import is_pseudo_terminal

_SERIAL_DEFAULTS = {"baud": "115200", "parity": "N", "stop": "1", "bits": "8", "framing": ""}

# The serial-line standard separates frames by 3.5 characters of 11 bits, and by no less than 1.75 ms.
_FRAME_GAP_BITS = 3.5 * 11
_MIN_FRAME_GAP_S = 0.00175

# From the slowest standard rate to that of the fastest USB adapters.
_MIN_BAUD = 50
_MAX_BAUD = 12_000_000

# The port that is registered for Modbus TCP.
_DEFAULT_TCP_PORT = 502

# A device that refuses the connection while it starts is tried again this often.
_CONNECT_RETRY_S = 0.05


@dataclass(frozen=True)
class SerialAddress:
    """A serial port and its line settings."""

    port: str
    baud: int
    parity: str
    """None, even, odd, mark or space, by its capital initial."""
    stop_bits: int
    data_bits: int = 8
    is_ascii: bool = False
    """Whether the line carries Modbus ASCII in place of RTU."""


@dataclass(frozen=True)
class TcpAddress:
    """A host and a TCP port."""

    host: str
    port: int
    carries_rtu: bool = False
    """Whether the connection carries RTU frames, as one to a serial device server does."""


def is_url(text: str) -> bool:
    """Return whether a target's name is meant as a Modbus URL. `parse_url` checks its form."""
    return text.startswith(("rtu:", "tcp:", "rtu+tcp:"))


def parse_url(url: str) -> SerialAddress | TcpAddress:
    """Parse `rtu:PORT?baud=115200&parity=N&stop=1`, `tcp://HOST:PORT` or `rtu+tcp://HOST:PORT`, or raise `SetupError`.

    With no host, the address is loopback.
    """
    return _parse_serial_url(url) if url.startswith("rtu:") else _parse_tcp_url(url)


def open_wire(address: SerialAddress | TcpAddress, timeout_s: float, boot_s: float = 0.0) -> Wire:
    """Open a serial port or a connection, or raise `TargetError`.

    Args:
        address: What `parse_url` returned.
        timeout_s: The longest wait to connect, and later to send.
        boot_s: How long a device may refuse the connection, because it is still starting.
    """
    if isinstance(address, SerialAddress):
        wire = SerialWire(address, timeout_s)
        return AsciiWire(wire) if address.is_ascii else wire
    deadline = time.monotonic() + boot_s
    while True:
        try:
            return SocketWire(socket.create_connection((address.host, address.port), timeout_s), timeout_s)
        except (OSError, UnicodeError) as error:
            if not isinstance(error, ConnectionRefusedError) or time.monotonic() > deadline:
                raise TargetError(f"cannot connect to {address.host} port {address.port}: {error}") from error
        time.sleep(_CONNECT_RETRY_S)


def frame_gap_s(address: SerialAddress | TcpAddress) -> float:
    """Return the silence that must separate RTU frames. Only a real serial line needs any."""
    if isinstance(address, TcpAddress) or is_pseudo_terminal(address.port):
        return 0.0
    return max(_FRAME_GAP_BITS / address.baud, _MIN_FRAME_GAP_S)


def _parse_serial_url(url: str) -> SerialAddress:
    port, _, query = url.removeprefix("rtu:").partition("?")
    options = _SERIAL_DEFAULTS | dict(parse_qsl(query, keep_blank_values=True))
    baud = options["baud"]
    parity = options["parity"].upper()
    stop_bits = options["stop"]
    data_bits = options["bits"]
    framing = options["framing"].lower() or ("ascii" if data_bits == "7" else "rtu")
    is_valid = (
        port
        and options.keys() == _SERIAL_DEFAULTS.keys()
        and baud.isdecimal()
        and _MIN_BAUD <= int(baud) <= _MAX_BAUD
        and parity in ("N", "E", "O", "M", "S")
        and stop_bits in ("1", "2")
        and data_bits in ("7", "8")
        and framing in ("rtu", "ascii")
    )
    if not is_valid:
        raise SetupError(
            f"{url!r}: write rtu:PORT?baud=115200&parity=N&stop=1&bits=8&framing=rtu, "
            "with parity N, E, O, M or S, 1 or 2 stop bits, 7 or 8 data bits, and framing rtu or ascii"
        )
    if data_bits == "7" and framing == "rtu":
        raise SetupError(f"{url!r}: RTU frames need 8 data bits. A line of 7 carries Modbus ASCII: write framing=ascii")
    return SerialAddress(port, int(baud), parity, int(stop_bits), int(data_bits), is_ascii=framing == "ascii")


def _parse_tcp_url(url: str) -> TcpAddress:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("tcp", "rtu+tcp") and parts.netloc and parts.path in ("", "/") and not parts.query:
            port = _DEFAULT_TCP_PORT if parts.port is None else parts.port
            return TcpAddress(parts.hostname or "127.0.0.1", port, carries_rtu=parts.scheme == "rtu+tcp")
    raise SetupError(f"{url!r}: write tcp://HOST:PORT or rtu+tcp://HOST:PORT, with a port up to 65535, or rtu:PORT")


class SerialWire:
    """A `targets.device.Wire` over a serial port, which no other program may open meanwhile."""

    checks_integrity = False

    def __init__(self, address: SerialAddress, timeout_s: float) -> None:
        try:
            self._port = serial.Serial(
                address.port,
                address.baud,
                address.data_bits,
                parity=address.parity,
                stopbits=address.stop_bits,
                exclusive=True,
            )
            stream = serial_stream(self._port, timeout_s)
        except Exception as error:  # pyserial lets termios.error through, which has no narrower base
            raise TargetError(f"cannot open {address.port}: {error}") from error
        self.send = stream.send
        self.receive = stream.receive

    def close(self) -> None:
        """Release the port."""
        self._port.close()


class SocketWire(SelectedStream):
    """A `targets.device.Wire` over a TCP connection."""

    checks_integrity = True

    def __init__(self, connection: socket.socket, timeout_s: float) -> None:
        self._socket = connection
        host, port = connection.getpeername()[:2]
        super().__init__(connection, f"{host} port {port}", timeout_s)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)

    def close(self) -> None:
        """End the connection."""
        self._socket.close()
