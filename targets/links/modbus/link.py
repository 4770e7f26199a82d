"""Named values over Modbus."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from targets.errors import SetupError
from targets.links.modbus.client import Client
from targets.links.modbus.registers import Register, Table, in_address_order


@dataclass
class _Block:
    """Values at adjacent addresses of one table, which one request can carry."""

    table: Table
    address: int
    registers: list[Register]
    widths: list[int]
    """As `Client` takes them. Flags that share a register count once."""


class ModbusLink:
    """A `targets.device.Link` through a register map.

    It writes no address that the map does not name, and reads none unless `max_gap` allows.
    """

    def __init__(self, client: Client, registers: Iterable[Register]) -> None:
        self.counts = client.counts
        self.timeout_s = client.settings.total_timeout_s
        self._client = client
        self._registers = {register.name: register for register in registers}
        # Every tick asks for the same names, so they are grouped once.
        self._blocks_by_names: dict[tuple[tuple[str, ...], int], list[_Block]] = {}
        self._max_gap = client.settings.max_gap

    def wait_for_boot(self) -> None:
        """Ask for the map's first value until the device answers. Opening its port may have reset it."""
        if first := next(iter(self._registers.values()), None):
            self._client.wait_for_boot(first.address, first.table)

    def resolution(self, name: str) -> float:
        """Return one count of a value, in the signal's unit. It is 0 for a floating-point value."""
        return self._registers[name].resolution

    def is_writable(self, name: str) -> bool:
        """Return whether the value is in a holding register or a coil."""
        return self._registers[name].writable

    def can_tear(self, name: str) -> bool:
        """Return whether the value takes several registers, which a device may update one at a time."""
        return self._registers[name].width > 1

    def type_of(self, name: str) -> str:
        """Return the name of the value's type."""
        return self._registers[name].type

    def requests_for(self, names: Sequence[str]) -> int:
        """Return how many requests it takes to read these values together."""
        return len(_group_adjacent(map(self._registers.__getitem__, names), self._max_gap))

    def read(self, names: Sequence[str]) -> list[float]:
        """Return the values in the order of `names`. Adjacent ones share a request."""
        values = {}
        for block in self._blocks(tuple(names), self._max_gap):
            data = self._client.read(block.address, block.widths, block.table)
            for register in block.registers:
                start = 2 * (register.address - block.address)
                values[register.name] = register.decode(data[start : start + 2 * register.width])
        return [values[name] for name in names]

    def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Write the values, and return each as it was sent, after rounding and clamping."""
        encoded = {name: self._encode(self._registers[name], value) for name, value in values.items()}
        whole_values = []
        flags_by_address = defaultdict(list)
        for name in values:
            register = self._registers[name]
            if register.bit is None:
                whole_values.append(name)
            else:
                flags_by_address[register.address].append(register)

        for block in self._blocks(tuple(whole_values), max_gap=0):
            data = b"".join(encoded[register.name] for register in block.registers)
            self._client.write(block.address, block.widths, data, block.table)
        for address, flags in flags_by_address.items():
            mask = sum(flag.mask for flag in flags)
            bits = sum(int.from_bytes(encoded[flag.name]) for flag in flags)
            self._write_bits(address, mask, bits)
        return {name: self._registers[name].decode(data) for name, data in encoded.items()}

    def _encode(self, register: Register, value: float) -> bytes:
        if not register.writable:
            raise SetupError(
                f"{register.name}: the {register.table} table is read-only. Use a holding register or coil"
            )
        data, clamped = register.encode(value)
        if clamped:
            self.counts.clamped += 1
        return data

    def _write_bits(self, address: int, mask: int, bits: int) -> None:
        """Set the bits of `mask` in a holding register, and keep the others.

        Writing the whole register would undo a change that the device made since it was read. So it is written only
        when a bit must change. If the map names another bit of it, function 22 is tried first, which has no such gap.
        """
        present = int.from_bytes(self._client.read(address, (1,)))
        if present & mask == bits:
            return
        is_shared = any(
            register.table == "holding" and register.address == address and register.mask & ~mask
            for register in self._registers.values()
        )
        if is_shared and self._client.mask_write(address, mask, bits):
            return
        self._client.write(address, (1,), (present & ~mask | bits).to_bytes(2))

    def _blocks(self, names: tuple[str, ...], max_gap: int) -> list[_Block]:
        if (names, max_gap) not in self._blocks_by_names:
            self._blocks_by_names[names, max_gap] = _group_adjacent(map(self._registers.__getitem__, names), max_gap)
        return self._blocks_by_names[names, max_gap]


def _group_adjacent(registers: Iterable[Register], max_gap: int) -> list[_Block]:
    blocks: list[_Block] = []
    for register in in_address_order(registers):
        previous = blocks[-1].registers[-1] if blocks else None
        if previous is None or previous.table != register.table or register.address - previous.end > max_gap:
            blocks.append(_Block(register.table, register.address, [register], [register.width]))
            continue
        blocks[-1].registers.append(register)
        if register.address >= previous.end:
            blocks[-1].widths += [1] * (register.address - previous.end) + [register.width]
    return blocks
