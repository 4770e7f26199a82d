"""A Modbus master that retries, and adapts to what a device lacks."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

from pymodbus.pdu.utils import pack_bitstring, unpack_bitstring

from targets.device import WALL_CLOCK, Clock, LinkCounts, Wire
from targets.errors import NoReply, Refused, TargetError
from targets.links.modbus.codes import GATEWAY_EXCEPTIONS, PASSING_EXCEPTIONS, ExceptionCode, Function
from targets.links.modbus.framing import Expected, Framing, TcpFraming
from targets.links.modbus.line import Line
from targets.links.modbus.registers import BIT_TABLES, Table, from_words, to_words
from targets.links.modbus.wire import parse_url
from targets.links.settings import LinkSettings as LinkSettings
from targets.links.settings import RequestGap

# The most that one request carries. Both are within the standard's limit for every function.
_MAX_REGISTERS = 120
_MAX_BITS = 1968

# The value with which function 5 turns a coil on.
_COIL_ON = 0xFF00

# A busy device is asked again after this fraction of the timeout, up to a limit.
_BUSY_PAUSE_FRACTION = 0.1
_MAX_BUSY_PAUSE_S = 0.1

_READ_FUNCTIONS = {
    "coil": Function.READ_COILS,
    "discrete": Function.READ_DISCRETE_INPUTS,
    "holding": Function.READ_HOLDING_REGISTERS,
    "input": Function.READ_INPUT_REGISTERS,
}
_EXCEPTION_NAMES = {code.value: code.name.lower().replace("_", " ") for code in ExceptionCode}
_EXCEPTION_HINTS: dict[int, str] = {
    ExceptionCode.ILLEGAL_ADDRESS: (
        "Addresses are zero-based: 40001 in a manual's 4xxxx numbering is holding register 0"
    ),
    **dict.fromkeys(GATEWAY_EXCEPTIONS, "Check target.unit, and the line from the gateway to the device"),
}


class Refusal(Refused):
    """The device answered with a Modbus exception."""

    def __init__(self, function: int, address: int, code: int) -> None:
        meaning = _EXCEPTION_NAMES.get(code, "unknown")
        message = f"the device refused function {function} at {address}: exception {code}, {meaning}"
        if hint := _EXCEPTION_HINTS.get(code):
            message += f". {hint}"
        super().__init__(message)
        self.code = code
        self.is_permanent = code <= ExceptionCode.ILLEGAL_VALUE


class Client:
    """Reads and writes a device's four tables by address.

    Data has two bytes for each address: a coil or discrete input is a word that holds 0 or 1.
    `widths` gives the number of addresses that each value takes, so that no value is split between requests.
    """

    def __init__(self, framing: Framing, counts: LinkCounts, settings: LinkSettings, clock: Clock = WALL_CLOCK) -> None:
        self.clock = clock
        self.counts = counts
        self.settings = settings
        self._framing = framing
        self._request_gap = RequestGap(settings.request_gap_s, clock)
        self._max_registers = min(settings.max_registers, _MAX_REGISTERS)
        self._max_bits = _MAX_BITS
        self._unsupported: set[Function] = set()

    def read(self, address: int, widths: Sequence[int], table: Table = "holding") -> bytes:
        """Read adjacent values, in as few requests as the device allows."""

        def read_part(offset: int, count: int) -> bytes:
            reply = self._transact(*_read_request(table, address + offset, count))
            data = reply[2:]
            return from_words(unpack_bitstring(data)[:count]) if table in BIT_TABLES else data

        return self._in_parts(table, widths, read_part)

    def write(self, address: int, widths: Sequence[int], data: bytes, table: Table = "holding") -> None:
        """Write adjacent holding registers or coils, in as few requests as the device allows."""
        write_table = self._write_coils if table == "coil" else self._write_registers

        def write_part(offset: int, count: int) -> bytes:
            return write_table(address + offset, data[2 * offset : 2 * (offset + count)])

        self._in_parts(table, widths, write_part)

    def mask_write(self, address: int, mask: int, word: int) -> bool:
        """Set the bits of `mask` in a holding register to those of `word`, in one indivisible step.

        Returns:
            False if the device lacks function 22. Nothing has been written then.
        """
        function = Function.MASK_WRITE_REGISTER
        kept_bits = ~mask & 0xFFFF
        request = struct.pack(">BHHH", function, address, kept_bits, word & mask)
        return self._try_optional(function, request, Expected(request, len(request))) is not None

    def write_and_read(self, write_at: int, data: bytes, read_at: int, count: int, start: bytes) -> bytes | None:
        """Write registers and then read `count` others, in one request.

        Returns:
            The registers that were read, which must begin with `start`. None if the device cannot do function 23.
        """
        function = Function.WRITE_AND_READ_REGISTERS
        write_count = len(data) // 2
        if max(count, write_count) > self._max_registers:
            return None
        header = struct.pack(">BHH", function, read_at, count) + struct.pack(">HHB", write_at, write_count, len(data))
        expected = Expected(bytes([function, 2 * count]) + start, 2 + 2 * count, identifies_request=True)
        reply = self._try_optional(function, header + data, expected)
        return None if reply is None else reply[2:]

    def wait_for_boot(self, address: int, table: Table = "holding") -> None:
        """Ask until the device answers at all. Opening its port may have reset it."""
        deadline = self.clock.now() + self.settings.boot_s
        request, expected = _read_request(table, address, 1)
        is_retry = False
        while (reply := self._ask(request, expected, is_retry=is_retry)) is None or _is_passing_refusal(request, reply):
            if self.clock.now() > deadline:
                raise (
                    _refusal(request, reply)
                    if reply
                    else self._silence(
                        f"within {self.settings.boot_s:g} s",
                        f". Check its power, its line settings and its unit id ({self.settings.unit})",
                    )
                )
            if reply:
                self._pause()
            is_retry = reply is None

    def _write_registers(self, address: int, data: bytes) -> bytes:
        words = to_words(data)
        request = struct.pack(">BHHB", Function.WRITE_REGISTERS, address, len(words), len(data)) + data
        single = struct.pack(">BHH", Function.WRITE_REGISTER, address, words[0]) if len(words) == 1 else None
        return self._write(request, single)

    def _write_coils(self, address: int, data: bytes) -> bytes:
        bits = [word != 0 for word in to_words(data)]
        packed = pack_bitstring(bits)
        request = struct.pack(">BHHB", Function.WRITE_COILS, address, len(bits), len(packed)) + packed
        first_value = _COIL_ON if bits[0] else 0
        single = struct.pack(">BHH", Function.WRITE_COIL, address, first_value) if len(bits) == 1 else None
        return self._write(request, single)

    def _write(self, request: bytes, single: bytes | None) -> bytes:
        """Send function 15 or 16. If the device lacks it, send `single`: the same write as function 5 or 6."""
        function = Function(request[0])
        if single is None or function not in self._unsupported:
            # The reply repeats the function, the address and the count.
            confirmation = request[:5]
            try:
                return self._transact(request, Expected(confirmation, len(confirmation)))
            except Refusal as refusal:
                if single is None or refusal.code != ExceptionCode.ILLEGAL_FUNCTION:
                    raise
                self._unsupported.add(function)
        return self._transact(single, Expected(single, len(single)))

    def _try_optional(self, function: Function, request: bytes, expected: Expected) -> bytes | None:
        """Send a function that many devices lack. Once it has been refused, return None without asking."""
        if function in self._unsupported:
            return None
        try:
            return self._transact(request, expected)
        except Refusal as refusal:
            if not refusal.is_permanent:
                raise
            self._unsupported.add(function)
            return None

    def _in_parts(self, table: Table, widths: Sequence[int], transfer: Callable[[int, int], bytes]) -> bytes:
        """Call `transfer(offset, count)` until all values are done, and join what it returns."""
        replies = b""
        offset = 0
        while widths:
            limit = self._max_bits if table in BIT_TABLES else self._max_registers
            part = _leading_widths(widths, limit)
            count = sum(part)
            try:
                replies += transfer(offset, count)
            except Refusal as refusal:
                if len(part) == 1 or not refusal.is_permanent:
                    raise
                # Devices refuse a request that is too long for them with any of the permanent codes.
                if table in BIT_TABLES:
                    self._max_bits = count // 2
                else:
                    self._max_registers = count // 2
            else:
                widths = widths[len(part) :]
                offset += count
        return replies

    def _transact(self, request: bytes, expected: Expected) -> bytes:
        """Send a request until it is answered, and return the reply. A busy device has as long as a silent one."""
        settings = self.settings
        deadline = self.clock.now() + settings.total_timeout_s
        silences = 0
        is_retry = False
        while True:
            reply = self._ask(request, expected, is_retry=is_retry)
            if reply is None:
                silences += 1
                if silences > settings.retries:
                    raise self._silence(f"in {silences} tries of {settings.timeout_s:g} s")
            elif reply[0] == request[0]:
                return reply
            elif _is_passing_refusal(request, reply) and self.clock.now() < deadline:
                self._pause()
            else:
                raise _refusal(request, reply)
            is_retry = reply is None
            self.counts.retries += 1

    def _ask(self, request: bytes, expected: Expected, *, is_retry: bool) -> bytes | None:
        with self._request_gap:
            return self._framing.ask(request, expected, self.settings.timeout_s, is_retry=is_retry)

    def _pause(self) -> None:
        self.clock.sleep(min(_BUSY_PAUSE_FRACTION * self.settings.timeout_s, _MAX_BUSY_PAUSE_S))

    def _silence(self, how_long: str, advice: str = "") -> NoReply:
        if isinstance(self._framing, TcpFraming) and self._framing.wrong_id is not None:
            advice = (
                f". A reply came with the transaction id {self._framing.wrong_id}, which is not the request's. "
                "Either it was very late, or the device does not copy the id as Modbus TCP requires"
            )
        return NoReply(f"the device did not answer {how_long}{advice}")


class _ReconnectingClient(Client):
    """A client that opens its wire again. Every request of the rig's can be repeated without harm.

    A TCP connection is replaced as soon as it is lost, and after a silence, since a firewall may have dropped it.
    Opening a serial port may reset the board, so it is opened again only after its loss has been reported.
    """

    def __init__(self, line: Line, counts: LinkCounts, settings: LinkSettings) -> None:
        super().__init__(line.framing, counts, settings)
        self._line = line
        self._needs_opening = False
        # What became of the last connection, if nothing has been heard from the device since.
        self._loss = ""

    def _ask(self, request: bytes, expected: Expected, *, is_retry: bool) -> bytes | None:
        try:
            reply = self._ask_on_open_wire(request, expected, is_retry=is_retry)
        except TargetError as error:
            self._needs_opening = True
            if not self._line.is_socket or self._loss:
                raise
            self._loss = str(error)
            return self._ask(request, expected, is_retry=False)
        if reply:
            self._loss = ""
        return reply

    def _ask_on_open_wire(self, request: bytes, expected: Expected, *, is_retry: bool) -> bytes | None:
        if self._needs_opening:
            try:
                self._framing = self._line.open_again()
            except TargetError as error:
                raise TargetError(f"{self._loss or 'the link is lost'}; {error}") from error
            self._needs_opening = False
            self.counts.reconnects += 1
        return super()._ask(request, expected, is_retry=is_retry)

    def _silence(self, how_long: str, advice: str = "") -> NoReply:
        self._needs_opening = self._line.is_socket
        silence = super()._silence(how_long, advice)
        return NoReply(f"{self._loss}; on a new connection, {silence}") if self._loss else silence


@contextmanager
def connect(
    url: str, settings: LinkSettings, wrap: Callable[[Wire], Wire] | None = None, *, reconnects: bool = False
) -> Iterator[Client]:
    """Open a client, and close its port or socket afterwards.

    Args:
        url: `rtu:PORT`, `tcp://HOST:PORT` or `rtu+tcp://HOST:PORT`.
        settings: The unit id and the timeouts.
        wrap: Puts something between the client and its wire, such as faults.
        reconnects: Whether a lost link is opened again. The port of a program that has ended may soon be another's.
    """
    counts = LinkCounts()
    with closing(Line(parse_url(url), settings, counts, wrap)) as line:
        yield _ReconnectingClient(line, counts, settings) if reconnects else Client(line.framing, counts, settings)


def _is_passing_refusal(request: bytes, reply: bytes) -> bool:
    return reply[0] != request[0] and reply[1] in PASSING_EXCEPTIONS


def _refusal(request: bytes, reply: bytes) -> Refusal:
    return Refusal(function=request[0], address=int.from_bytes(request[1:3]), code=reply[1])


def _read_request(table: Table, address: int, count: int) -> tuple[bytes, Expected]:
    """Return a read request, and its reply's form: the function, the number of data bytes, and the data."""
    function = _READ_FUNCTIONS[table]
    data_bytes = math.ceil(count / 8) if table in BIT_TABLES else 2 * count
    return struct.pack(">BHH", function, address, count), Expected(bytes([function, data_bytes]), 2 + data_bytes)


def _leading_widths(widths: Sequence[int], limit: int) -> Sequence[int]:
    """Return as many of the first widths as fit in one request, and at least one."""
    total = 0
    for position, width in enumerate(widths):
        total += width
        if total > limit:
            return widths[: max(position, 1)]
    return widths
