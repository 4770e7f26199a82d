"""Named values in an S7 CPU."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

import snap7
from snap7.error import S7ConnectionError, S7Error, S7TimeoutError

from targets.errors import NotFound
from targets.links.number_types import NUMBER_TYPES
from targets.links.s7.addresses import CpuAddress, Variable, in_address_order, is_same_memory, parse_url
from targets.links.session import Session
from targets.links.settings import LinkSettings

# The smallest CPUs take requests of 240 bytes, headers included. A value is never split between two.
_MAX_BLOCK_BYTES = 200

_ADVICE = (
    "Check that the block exists and is long enough. "
    "An S7-1200 or S7-1500 must also permit PUT/GET access, and the block must not be optimised"
)


@dataclass
class _Block:
    """Values in address order, which one request can carry."""

    variables: list[Variable]

    @property
    def start(self) -> int:
        return self.variables[0].location.byte

    @property
    def end(self) -> int:
        return self.variables[-1].end


class _Cpu:
    """A `targets.links.session.Connection` through python-snap7."""

    def __init__(self, address: CpuAddress, timeout_s: float) -> None:
        self._address = address
        self._timeout_s = timeout_s
        self._client = snap7.Client()

    def open(self) -> None:
        host, port, rack, slot = self._address
        try:
            self._client.connect(host, rack, slot, port)
        except S7Error as error:
            advice = "The CPU is in slot 1 of an S7-1200 or S7-1500, and in slot 2 of an S7-300"
            raise ConnectionError(f"{error}. Check the address, rack {rack} and slot {slot}. {advice}") from error
        # The library has no setting for this.
        connection = self._client.connection
        assert connection is not None
        assert connection.socket is not None
        connection.socket.settimeout(self._timeout_s)

    def close(self) -> None:
        self._client.disconnect()

    def read(self, block: _Block) -> bytearray:
        area, number, *_ = block.variables[0].location
        try:
            return self._client.read_area(snap7.Area(area), number, block.start, block.end - block.start)
        except S7Error as error:
            raise _translated(error, "read", block) from error

    def write(self, block: _Block, data: bytearray) -> None:
        area, number, *_ = block.variables[0].location
        try:
            self._client.write_area(snap7.Area(area), number, block.start, data)
        except S7Error as error:
            raise _translated(error, "write", block) from error


class S7Link:
    """A `targets.device.FieldBus`. A read may span bytes that the map does not name, but a write never does."""

    def __init__(self, cpu: _Cpu, session: Session, variables: Iterable[Variable], timeout_s: float) -> None:
        self.counts = session.counts
        self.timeout_s = timeout_s
        self._cpu = cpu
        self._session = session
        self._variables = {variable.name: variable for variable in variables}
        # Every tick asks for the same names, so they are grouped once.
        self._read_blocks: dict[tuple[str, ...], list[_Block]] = {}
        self._write_blocks: dict[tuple[str, ...], list[_Block]] = {}

    def resolution(self, name: str) -> float:
        """Return one count of a value, in the signal's unit. It is 0 for a floating-point value."""
        variable = self._variables[name]
        return 0.0 if NUMBER_TYPES[variable.type].is_float else abs(variable.scale)

    def is_writable(self, name: str) -> bool:
        """Return True: PUT reaches all that GET does."""
        return True

    def can_tear(self, name: str) -> bool:
        """Return False: a CPU stores a number in one instruction."""
        return False

    def type_of(self, name: str) -> str:
        """Return the name of the value's type."""
        return self._variables[name].type

    def requests_for(self, names: Sequence[str]) -> int:
        """Return how many requests it takes to read these values together."""
        return len(self._group(names, for_writing=False))

    def read(self, names: Sequence[str]) -> list[float]:
        """Return the values in the order of `names`. Those that lie near each other share a request."""
        names = tuple(names)
        if names not in self._read_blocks:
            self._read_blocks[names] = self._group(names, for_writing=False)
        values = {}
        for block in self._read_blocks[names]:
            data = self._read_block(block)
            start = block.start
            for variable in block.variables:
                values[variable.name] = variable.scaled(_unpack(variable, data, variable.location.byte - start))
        return [values[name] for name in names]

    def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Write the values, and return each as it was sent, after rounding and clamping."""
        names = tuple(values)
        if names not in self._write_blocks:
            self._write_blocks[names] = self._group(names, for_writing=True)
        sent = {}
        for block in self._write_blocks[names]:
            raw_values = []
            for variable in block.variables:
                raw, is_clamped = NUMBER_TYPES[variable.type].fit(variable.unscaled(values[variable.name]))
                self.counts.clamped += is_clamped
                sent[variable.name] = variable.scaled(raw)
                raw_values.append(raw)
            pairs = zip(block.variables, raw_values, strict=True)
            if block.variables[0].type == "bool":
                self._write_flags(block, pairs)
            else:
                self._write_block(block, b"".join(NUMBER_TYPES[one.type].layout.pack(raw) for one, raw in pairs))
        return sent

    def _write_flags(self, block: _Block, flags: Iterable[tuple[Variable, float]]) -> None:
        """Write the byte back, and only if a bit must change. Some simulators take the write of a bit for a byte's."""
        (present,) = self._read_block(block)
        wanted = present
        for flag, raw in flags:
            wanted = wanted & ~(1 << flag.location.bit) | int(raw) << flag.location.bit
        if wanted != present:
            self._write_block(block, bytes([wanted]))

    def _read_block(self, block: _Block) -> bytearray:
        try:
            data = self._session.ask(partial(self._cpu.read, block))
        except NotFound:
            # One at a time, the refusal names the value that is to blame.
            for variable in block.variables:
                self._session.ask(partial(self._cpu.read, _Block([variable])))
            raise
        self.counts.bytes += len(data)
        return data

    def _write_block(self, block: _Block, data: bytes) -> None:
        self._session.ask(partial(self._cpu.write, block, bytearray(data)))
        self.counts.bytes += len(data)

    def _group(self, names: Sequence[str], *, for_writing: bool) -> list[_Block]:
        blocks: list[_Block] = []
        for variable in in_address_order(self._variables[name] for name in names):
            if blocks and _can_join(blocks[-1], variable, for_writing=for_writing):
                blocks[-1].variables.append(variable)
            else:
                blocks.append(_Block([variable]))
        return blocks


@contextmanager
def connect(url: str, variables: Iterable[Variable], settings: LinkSettings) -> Iterator[S7Link]:
    """Connect to the CPU at `s7://HOST:PORT?rack=0&slot=1`, and disconnect afterwards."""
    logging.getLogger("snap7").setLevel(logging.CRITICAL)
    cpu = _Cpu(parse_url(url), settings.timeout_s)
    with closing(Session(cpu, url, settings)) as session:
        yield S7Link(cpu, session, variables, settings.total_timeout_s)


def _can_join(block: _Block, variable: Variable, *, for_writing: bool) -> bool:
    last = block.variables[-1]
    if not is_same_memory(last, variable) or variable.end - block.start > _MAX_BLOCK_BYTES:
        return False
    if not for_writing:
        return True
    if "bool" in (last.type, variable.type):
        return last.location.byte == variable.location.byte
    return last.end == variable.location.byte


def _unpack(variable: Variable, data: bytearray, position: int) -> float:
    if variable.type == "bool":
        return data[position] >> variable.location.bit & 1
    raw: float = NUMBER_TYPES[variable.type].layout.unpack_from(data, position)[0]
    return raw


def _translated(error: S7Error, action: str, block: _Block) -> Exception:
    if isinstance(error, S7TimeoutError):
        return TimeoutError()
    if isinstance(error, S7ConnectionError):
        return ConnectionError(str(error))
    places = ", ".join(f"{variable.name} at {variable.address}" for variable in block.variables)
    return NotFound(f"the CPU refused to {action} {places}: {error}. {_ADVICE}")
