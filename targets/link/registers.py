"""Someone else's register map: where each signal is, and how it is encoded."""

from __future__ import annotations

import itertools
import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from targets.errors import SetupError
from targets.link.client import Table

Type = Literal["int16", "uint16", "int32", "uint32", "float32"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

_FLOAT_MAX = 3.4028234663852886e38
_TYPES = {
    "int16": (struct.Struct(">h"), -(2**15), 2**15 - 1),
    "uint16": (struct.Struct(">H"), 0, 2**16 - 1),
    "int32": (struct.Struct(">i"), -(2**31), 2**31 - 1),
    "uint32": (struct.Struct(">I"), 0, 2**32 - 1),
    "float32": (struct.Struct(">f"), -_FLOAT_MAX, _FLOAT_MAX),
}


@dataclass(frozen=True)
class Register:
    """value = raw · scale + offset. `order` spells the bytes as they travel, A the most significant."""

    name: str
    address: int
    type: Type = "uint16"
    order: Order = "ABCD"
    scale: float = 1.0
    offset: float = 0.0
    table: Table = "holding"

    @property
    def width(self) -> int:
        return _TYPES[self.type][0].size // 2

    @property
    def resolution(self) -> float:
        return 0.0 if self.type == "float32" else abs(self.scale)

    def encode(self, value: float) -> tuple[bytes, bool]:
        """The bytes, and whether the value had to be clamped to fit."""
        layout, low, high = _TYPES[self.type]
        raw = (value - self.offset) / self.scale
        if self.type != "float32" and math.isfinite(raw):
            raw = round(raw)
        return self._swap(layout.pack(min(max(raw, low), high))), not low <= raw <= high

    def decode(self, data: bytes) -> float:
        return float(_TYPES[self.type][0].unpack(self._swap(data))[0] * self.scale + self.offset)

    def _swap(self, data: bytes) -> bytes:
        if self.order in ("CDAB", "DCBA"):
            data = data[2:] + data[:2]
        if self.order in ("BADC", "DCBA"):
            data = data[1::-1] + data[:1:-1]
        return data


def check_layout(registers: Iterable[Register]) -> None:
    """Raise `SetupError`, starting with the register's name, if any overlap or lie out of range."""
    ordered = _ordered(registers)
    for register in ordered:
        if not 0 <= register.address <= 0x10000 - register.width:
            raise SetupError(
                f"{register.name}: {register.type} at {register.address} lies outside 0 to 65535. "
                "Addresses are zero-based: 40001 or 400001 in a manual's 4xxxx numbering is 0"
            )
    for first, second in itertools.pairwise(ordered):
        if first.table == second.table and first.address + first.width > second.address:
            raise SetupError(
                f"{first.name}: {first.type} at {first.address} overlaps {second.name} at {second.address}"
            )


def blocks(registers: Iterable[Register]) -> list[list[Register]]:
    """Runs of adjacent registers. A request never touches an address that the map does not name."""
    runs: list[list[Register]] = []
    for register in _ordered(registers):
        last = runs[-1][-1] if runs else None
        if last and (last.table, last.address + last.width) == (register.table, register.address):
            runs[-1].append(register)
        else:
            runs.append([register])
    return runs


def _ordered(registers: Iterable[Register]) -> list[Register]:
    return sorted(registers, key=lambda register: (register.table, register.address))
