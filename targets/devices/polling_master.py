"""A controller that is the Modbus master, and polls the plant as remote I/O."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from targets.devices.master import Master
from targets.devices.master import Serving as Serving
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.modbus.registers import BIT_TABLES, Register, Table, check_layout
from targets.links.point import Point, of_kind


def served_map(device_map: DeviceMap) -> DeviceMap:
    """Return the map as a master finds it, or raise `SetupError` if two values then overlap.

    The server has one table of registers, which functions 3 and 4 both read.
    A discrete input that the master must write becomes the coil of the same address.
    """

    def served(register: Point, *, master_writes: bool) -> Register:
        if not isinstance(register, Register):
            raise SetupError(f"{register.name}: is no Modbus address")
        if register.table not in BIT_TABLES:
            return replace(register, table="holding")
        return replace(register, table="coil") if master_writes else register

    inputs = tuple(served(register, master_writes=False) for register in device_map.inputs)
    outputs = tuple(served(register, master_writes=True) for register in device_map.outputs)
    handshake = None
    if device_map.handshake:
        request, done = device_map.handshake
        handshake = (served(request, master_writes=False), served(done, master_writes=True))
    heartbeat = None
    if device_map.heartbeat:
        register, period_s = device_map.heartbeat
        heartbeat = (served(register, master_writes=False), period_s)
    check_layout([*inputs, *outputs, *(handshake or ()), *(heartbeat[:1] if heartbeat else ())])
    return DeviceMap(inputs, outputs, handshake, heartbeat=heartbeat, on_change=device_map.on_change)


class PollingMaster(Master):
    """A `targets.device.Device` to the tick loop, and the `Tables` of the Modbus server on the server's thread.

    A request for part of a value is refused, so no value is ever torn.
    """

    def __init__(self, device_map: DeviceMap, serving: Serving, timeout_s: float) -> None:
        device_map = served_map(device_map)
        self._registers = {register.name: register for register in of_kind(Register, device_map.registers)}
        self._memory = _Memory(list(self._registers.values()))
        self._flags_as_read: dict[str, float] = {}
        super().__init__(device_map.roles_for(lambda name: self._registers[name].type), serving, timeout_s)

    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit."""
        return self._registers[name].resolution

    def read(self, table: Table, address: int, count: int) -> bytes | None:
        """Answer the master's read, or return None to refuse it. Addresses between values read as zero."""
        span = _Span("holding" if table == "input" else table, address, address + count)
        touched = self._receive_request(span)
        with self._changed:
            if reason := self._why_invalid(span, touched):
                self._note_refusal(f"read of {replace(span, table=table)}", reason)
                return None
            self._note_read([register.name for register in touched], self._newest_sample)
            self._flags_as_read |= {flag.name: self._memory.get(flag) for flag in touched if flag.bit is not None}
            return self._memory.read(span)

    def write(self, table: Table, address: int, data: bytes) -> bool:
        """Carry out the master's write, or return False to refuse it."""
        span = _Span(table, address, address + len(data) // 2)
        touched = self._receive_request(span)
        masters = [register for register in touched if register.name in self._master_writes]
        with self._changed:
            for register in touched:
                if register not in masters and not self._is_written_back(register, masters, span.part(data, register)):
                    self._note_overwrite(register.name, f"{register.table} address {register.address}")
                    return False
            if reason := self._why_invalid(span, touched) or ("" if masters else "no output is mapped there"):
                self._note_refusal(f"write of {span}", reason)
                return False
            for register in masters:
                self._memory.copy(register, span.part(data, register))
            self._note_write([register.name for register in masters])
        return True

    def _store(self, name: str, value: float) -> bool:
        return self._memory.set(self._registers[name], value)

    def _fetch(self, name: str) -> float:
        return self._memory.get(self._registers[name])

    def _is_written_back(self, register: Register, masters: Sequence[Register], data: bytes) -> bool:
        """Return whether this is a flag of the rig's, unchanged, in a register that the master must write whole."""
        if not any(other.address == register.address for other in masters):
            return False
        return register.decode(data) in (self._memory.get(register), self._flags_as_read.get(register.name))

    def _receive_request(self, span: _Span) -> list[Register]:
        """Count a request, and return the values that it touches. The first request waits for the first sample."""
        count = span.end - span.address
        with self._changed:
            self._note_request(math.ceil(count / 8) if span.table in BIT_TABLES else 2 * count)
        self._has_first_sample.wait(self._timeout_s)
        return [register for register in self._registers.values() if span.touches(register)]

    def _why_invalid(self, span: _Span, touched: Sequence[Register]) -> str:
        """A request must stay within its table, and take each of its values whole."""
        size = self._memory.size(span.table)
        if span.end > size:
            return (
                f"the map ends at address {size - 1}, counted from 0" if size else "the map has nothing in that table"
            )
        return next(
            (f"it covers only part of {register.name}" for register in touched if not span.contains(register)), ""
        )


@dataclass(frozen=True)
class _Span:
    """The addresses that one request covers."""

    table: Table
    address: int
    end: int

    def __str__(self) -> str:
        return f"{self.table} addresses {self.address} to {self.end - 1}"

    def touches(self, register: Register) -> bool:
        return register.table == self.table and register.address < self.end and self.address < register.end

    def contains(self, register: Register) -> bool:
        return self.address <= register.address and register.end <= self.end

    def part(self, data: bytes, register: Register) -> bytes:
        """Return one value's bytes out of the request's data."""
        return data[2 * (register.address - self.address) : 2 * (register.end - self.address)]


class _Memory:
    """The server's tables, with two bytes for each address. Each table ends with its last value."""

    def __init__(self, registers: Sequence[Register]) -> None:
        sizes = {register.table: register.end for register in sorted(registers, key=lambda register: register.end)}
        self._tables = {table: bytearray(2 * size) for table, size in sizes.items()}

    def size(self, table: Table) -> int:
        return len(self._tables.get(table, b"")) // 2

    def read(self, span: _Span | Register) -> bytes:
        return bytes(self._tables[span.table][2 * span.address : 2 * span.end])

    def get(self, register: Register) -> float:
        return register.decode(self.read(register))

    def set(self, register: Register, value: float) -> bool:
        """Store a value, and return whether it had to be clamped."""
        data, clamped = register.encode(value)
        self.copy(register, data)
        return clamped

    def copy(self, register: Register, data: bytes) -> None:
        """Store a value's bytes as they are. A flag leaves the other bits of its register alone."""
        if register.bit is not None:
            other_bits = int.from_bytes(self.read(register)) & ~register.mask
            data = (other_bits | int.from_bytes(data) & register.mask).to_bytes(2)
        self._tables[register.table][2 * register.address : 2 * register.end] = data
