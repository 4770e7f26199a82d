"""A third party's register map: where each value is, and how it is encoded."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from targets.errors import SetupError
from targets.links.number_types import NUMBER_TYPES
from targets.links.point import Point

Table = Literal["holding", "input", "coil", "discrete"]
Type = Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

# Coils and discrete inputs have one bit at each address. The other two tables have a 16-bit register.
BIT_TABLES = ("coil", "discrete")

# A Modbus address has 16 bits, so each table has this many entries.
TABLE_SIZE = 0x10000

_BITS_PER_REGISTER = 16


@dataclass(frozen=True)
class Register(Point):
    """Where one named value lies in a device, and its encoding: value = raw · scale + offset.

    A flag has the type `bool`, and its raw value is 0 or 1. It is a coil, a discrete input, one `bit` of a register,
    or else a whole register, in which anything but zero is true. With `scale = -1` and `offset = 1` it is inverted.

    `encode` and `decode` handle two bytes for each address. A coil or discrete input is a word that holds 0 or 1.
    """

    address: int
    """Zero-based."""
    type: Type = "uint16"
    order: Order = "ABCD"
    """The bytes as they travel. A is the most significant."""
    table: Table = "holding"
    bit: int | None = None
    """From 0, the least significant, to 15."""

    @property
    def width(self) -> int:
        """How many addresses the value takes."""
        return NUMBER_TYPES[self.type].layout.size // 2

    @property
    def end(self) -> int:
        """The first address after the value."""
        return self.address + self.width

    @property
    def resolution(self) -> float:
        """One count, in the signal's unit. It is 0 for a floating-point value."""
        return 0.0 if NUMBER_TYPES[self.type].is_float else abs(self.scale)

    @property
    def writable(self) -> bool:
        """Whether a Modbus master can write it. Input registers and discrete inputs are read-only."""
        return self.table in ("holding", "coil")

    @property
    def mask(self) -> int:
        """The bits that the value takes in each of its registers, as they travel."""
        if self.bit is None:
            return 0xFFFF
        return int.from_bytes(self._reorder((1 << self.bit).to_bytes(2)))

    def encode(self, value: float) -> tuple[bytes, bool]:
        """Return the value's bytes, and whether it had to be clamped to fit. Bits outside `mask` are zero."""
        number_type = NUMBER_TYPES[self.type]
        raw, clamped = number_type.fit(self.unscaled(value))
        if self.bit is not None:
            raw = int(raw) << self.bit
        return self._reorder(number_type.layout.pack(raw)), clamped

    def decode(self, data: bytes) -> float:
        """Return the value that these bytes hold, in the signal's unit."""
        (raw,) = NUMBER_TYPES[self.type].layout.unpack(self._reorder(data))
        if self.bit is not None:
            raw = raw >> self.bit & 1
        elif self.type == "bool":
            raw = int(raw != 0)
        return self.scaled(raw)

    def _reorder(self, data: bytes) -> bytes:
        """Convert between big-endian bytes and the device's order. The conversion is its own inverse."""
        if self.order == "ABCD" or self.table in BIT_TABLES:
            return data
        words = [data[start : start + 2] for start in range(0, len(data), 2)]
        if self.order in ("CDAB", "DCBA"):
            words.reverse()
        if self.order in ("BADC", "DCBA"):
            words = [word[::-1] for word in words]
        return b"".join(words)


def check_layout(registers: Iterable[Register]) -> None:
    """Raise `SetupError` if a value does not suit its table, lies out of range, or overlaps another.

    The message starts with the value's name and a colon.
    """
    ordered = in_address_order(registers)
    for register in ordered:
        _check_register(register)
    for position, first in enumerate(ordered):
        for second in ordered[position + 1 :]:
            if second.table != first.table or second.address >= first.end:
                break
            if first.mask & second.mask:
                raise SetupError(
                    f"{first.name}: {first.type} at {_place(first)} overlaps {second.name} at {_place(second)}"
                )


def to_words(data: bytes) -> tuple[int, ...]:
    """Return the 16-bit word at each address of the data."""
    return struct.unpack(f">{len(data) // 2}H", data)


def from_words(words: Sequence[int]) -> bytes:
    """Return the data that has one of these words, or bits, at each address."""
    return struct.pack(f">{len(words)}H", *words)


def in_address_order(registers: Iterable[Register]) -> list[Register]:
    """Sort values by table, then by address."""
    return sorted(registers, key=lambda register: (register.table, register.address))


def _check_register(register: Register) -> None:
    name = register.name
    if register.table in BIT_TABLES:
        if register.type != "bool":
            raise SetupError(
                f'{name}: the {register.table} table holds single bits, not a {register.type}. Set type = "bool"'
            )
        if register.bit is not None:
            raise SetupError(f"{name}: the {register.table} table has one bit at each address. Leave `bit` out")
    elif register.bit is not None:
        if register.type != "bool":
            raise SetupError(f'{name}: one bit cannot hold a {register.type}. Set type = "bool", or leave `bit` out')
        if not 0 <= register.bit < _BITS_PER_REGISTER:
            raise SetupError(f"{name}: a register has no bit {register.bit}. Give 0, the least significant, to 15")
    register.check_codes(register.type)
    if register.address < 0 or register.end > TABLE_SIZE:
        raise SetupError(
            f"{name}: {register.type} at {register.address} lies outside 0 to 65535. "
            "Addresses are zero-based: 40001 or 400001 in a manual's 4xxxx numbering is 0"
        )


def _place(register: Register) -> str:
    return str(register.address) if register.bit is None else f"{register.address} bit {register.bit}"
