"""A Modbus master that retries, and adapts to what a device lacks."""

from __future__ import annotations

import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

from targets.device import LinkCounts, Wire
from targets.errors import NoReply, Refused
from targets.links.modbus.framing import Expected, Framing, RtuFraming, TcpFraming
from targets.links.modbus.registers import Table
from targets.links.modbus.wire import SerialAddress, open_wire, parse_url

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
_BUSY = 6
_MEANINGS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_MAX_REGISTERS = 120
"""Within the standard's limit for every function."""


@dataclass(frozen=True)
class LinkSettings:
    unit: int = 1
    timeout_s: float = 1.0
    retries: int = 2
    boot_s: float = 5.0
    """How long a device may stay silent after its port is opened."""
    max_registers: int = _MAX_REGISTERS

    @property
    def patience_s(self) -> float:
        return self.timeout_s * (self.retries + 1)


class Refusal(Refused):
    """The device answered with a Modbus exception."""

    def __init__(self, function: int, address: int, code: int) -> None:
        hint = ""
        if code == ILLEGAL_ADDRESS:
            hint = ". Addresses are zero-based: 40001 in a manual's 4xxxx numbering is holding register 0"
        meaning = _MEANINGS.get(code, "unknown")
        super().__init__(f"the device refused function {function} at {address}: exception {code}, {meaning}{hint}")
        self.code = code


class Client:
    """`widths` is always the size of each value in registers. No value is split between requests."""

    def __init__(self, framing: Framing, counts: LinkCounts, settings: LinkSettings) -> None:
        self._framing, self.counts, self.settings = framing, counts, settings
        self._limit = min(settings.max_registers, _MAX_REGISTERS)
        self._lacks: set[int] = set()

    def read(self, address: int, widths: Sequence[int], table: Table = "holding") -> bytes:
        function = 3 if table == "holding" else 4

        def read_part(offset: int, count: int) -> bytes:
            request = struct.pack(">BHH", function, address + offset, count)
            return self._transact(request, Expected(bytes([function, 2 * count]), 2 + 2 * count))[2:]

        return self._in_parts(widths, read_part)

    def write(self, address: int, widths: Sequence[int], data: bytes) -> None:
        self._in_parts(widths, lambda at, count: self._write(address + at, data[2 * at : 2 * (at + count)]))

    def write_and_read(self, write_at: int, data: bytes, read_at: int, count: int, start: bytes) -> bytes | None:
        """Function 23, whose reply must begin with `start`. None where the device cannot do it."""
        if 23 in self._lacks or max(count, len(data) // 2) > self._limit:
            return None
        request = struct.pack(">BHHHHB", 23, read_at, count, write_at, len(data) // 2, len(data)) + data
        try:
            return self._transact(request, Expected(bytes([23, 2 * count]) + start, 2 + 2 * count, True))[2:]
        except Refusal as refusal:
            if refusal.code > ILLEGAL_VALUE:
                raise
            self._lacks.add(23)
            return None

    def wait_for_boot(self, address: int, table: Table = "holding") -> None:
        """Ask until the device answers at all. Opening its port may have reset it."""
        deadline = time.monotonic() + self.settings.boot_s
        request = struct.pack(">BHH", 3 if table == "holding" else 4, address, 1)
        expected, timeout_s = Expected(request[:1] + b"\2", 4), self.settings.timeout_s
        again = False
        while self._framing.ask(request, expected, timeout_s, again=again) is None:
            if time.monotonic() > deadline:
                raise NoReply(
                    f"the device did not answer within {self.settings.boot_s:g} s. "
                    f"Check its power, its line settings and its unit id ({self.settings.unit})"
                )
            again = True

    def _write(self, address: int, data: bytes) -> bytes:
        count = len(data) // 2
        if 16 not in self._lacks or count > 1:
            request = struct.pack(">BHHB", 16, address, count, len(data)) + data
            try:
                return self._transact(request, Expected(request[:5], 5))
            except Refusal as refusal:
                if refusal.code != ILLEGAL_FUNCTION or count > 1:
                    raise
                self._lacks.add(16)
        request = struct.pack(">BH", 6, address) + data
        return self._transact(request, Expected(request, 5))

    def _in_parts(self, widths: Sequence[int], transfer: Callable[[int, int], bytes]) -> bytes:
        replies, offset, first = b"", 0, 0
        while first < len(widths):
            last, count = first + 1, widths[first]
            while last < len(widths) and count + widths[last] <= self._limit:
                last, count = last + 1, count + widths[last]
            try:
                replies += transfer(offset, count)
            except Refusal as refusal:
                if last - first == 1 or refusal.code > ILLEGAL_VALUE:
                    raise
                # Devices refuse a request that is too long for them with any of these codes.
                self._limit = count // 2
            else:
                first, offset = last, offset + count
        return replies

    def _transact(self, request: bytes, expected: Expected) -> bytes:
        settings, reply = self.settings, None
        for attempt in range(settings.retries + 1):
            self.counts.retries += attempt > 0
            reply = self._framing.ask(request, expected, settings.timeout_s, again=attempt > 0 and reply is None)
            if reply is None:
                continue
            if reply[0] == request[0]:
                return reply
            if reply[1] != _BUSY:
                break
            time.sleep(settings.timeout_s / 10)
        if reply is None:
            raise NoReply(f"the device did not answer in {settings.retries + 1} tries of {settings.timeout_s:g} s")
        raise Refusal(request[0], int.from_bytes(request[1:3]), reply[1])


@contextmanager
def connect(url: str, settings: LinkSettings, wrap: Callable[[Wire], Wire] | None = None) -> Iterator[Client]:
    """`wrap` may put something between the client and its wire, such as faults."""
    address, counts = parse_url(url), LinkCounts()
    with closing(open_wire(address, max(settings.timeout_s, 1.0), settings.boot_s)) as plain:
        wire = wrap(plain) if wrap else plain
        if isinstance(address, SerialAddress):
            yield Client(RtuFraming(wire, settings.unit, counts, _gap_s(address)), counts, settings)
        else:
            yield Client(TcpFraming(wire, settings.unit, counts), counts, settings)


def _gap_s(address: SerialAddress) -> float:
    """The silence that the standard demands between frames. A pseudo-terminal needs none."""
    if address.port.startswith(("/dev/pts/", "/dev/ttys")):
        return 0.0
    return max(3.5 * 11 / address.baud, 0.00175)
