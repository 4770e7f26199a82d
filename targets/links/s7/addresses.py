"""The address of an S7 CPU, and of a value in its memory."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from targets.errors import SetupError
from targets.links.number_types import NUMBER_TYPES
from targets.links.point import Point

# ISO transport over TCP has this port.
_DEFAULT_PORT = 102

# A connection request has three bits for the rack and five for the slot.
_RACKS = range(8)
_SLOTS = range(32)

# A request has 16 bits for a block's number, and no block is longer than 64 KiB.
_MEMORY_BYTES = 0x10000
_BLOCK_NUMBERS = range(1, 0x10000)

_ADDRESS = re.compile(
    r"%?(?:DB(?P<block>\d{1,9})\.DB|(?P<area>[MIEQA]))(?P<size>[XBWD]?)(?P<byte>\d{1,9})(?:\.(?P<bit>[0-7]))?",
    re.IGNORECASE | re.ASCII,
)

# The types that each size letter can stand for. The first is the one that a count has by default.
_TYPES_BY_SIZE = {
    "X": ("bool",),
    "B": ("uint8", "int8"),
    "W": ("int16", "uint16"),
    "D": ("int32", "uint32", "float32"),
}


class Area(IntEnum):
    """A part of the CPU's memory, by its code in a request."""

    INPUTS = 0x81
    OUTPUTS = 0x82
    MARKERS = 0x83
    DATA_BLOCK = 0x84


# E and A are the German mnemonics.
_AREAS = {"I": Area.INPUTS, "E": Area.INPUTS, "Q": Area.OUTPUTS, "A": Area.OUTPUTS, "M": Area.MARKERS}


class CpuAddress(NamedTuple):
    """Where a CPU is."""

    host: str
    port: int
    rack: int
    slot: int


class Location(NamedTuple):
    """Where a value starts."""

    area: Area
    block: int
    """The number of a data block, or 0."""
    byte: int
    bit: int
    size: str
    """X, B, W or D."""


@dataclass(frozen=True)
class Variable(Point):
    """One named value in a CPU's memory. Its most significant byte comes first."""

    address: str
    """As STEP 7 writes it, such as DB1.DBD0 or M10.3."""
    type: str

    @cached_property
    def location(self) -> Location:
        """The address, parsed."""
        return parse_location(self.address)

    @cached_property
    def end(self) -> int:
        """The first byte after the value."""
        return self.location.byte + (1 if self.type == "bool" else NUMBER_TYPES[self.type].layout.size)


def parse_url(url: str) -> CpuAddress:
    """Parse `s7://HOST:PORT?rack=0&slot=1`, or raise `SetupError`."""
    with suppress(ValueError):
        parts = urlsplit(url)
        options = {"rack": "0", "slot": "1"} | dict(parse_qsl(parts.query, keep_blank_values=True))
        rack = int(options.pop("rack"))
        slot = int(options.pop("slot"))
        if parts.hostname and parts.path in ("", "/") and not options and rack in _RACKS and slot in _SLOTS:
            return CpuAddress(parts.hostname, _DEFAULT_PORT if parts.port is None else parts.port, rack, slot)
    raise SetupError(f"{url!r}: write s7://HOST:PORT?rack=0&slot=1, with a rack up to 7 and a slot up to 31")


def parse_location(address: str) -> Location:
    """Parse an address as STEP 7 writes it, or raise `SetupError`."""
    if found := _ADDRESS.fullmatch(address.replace(" ", "")):
        size = found["size"].upper() or "X"
        area = _AREAS[found["area"].upper()] if found["area"] else Area.DATA_BLOCK
        block = int(found["block"] or 0)
        has_block = area is not Area.DATA_BLOCK or block in _BLOCK_NUMBERS
        if has_block and (size == "X") == bool(found["bit"]) and int(found["byte"]) < _MEMORY_BYTES:
            return Location(area, block, int(found["byte"]), int(found["bit"] or 0), size)
    raise SetupError(
        f"{address!r} is no S7 address. Write one such as DB1.DBD0, DB1.DBW4, DB1.DBX6.0 or MW10. "
        "A Modbus address is a number with no quotes"
    )


def default_type(address: str) -> str:
    """Return the type of a whole number at this address."""
    return _TYPES_BY_SIZE[parse_location(address).size][0]


def in_address_order(variables: Iterable[Variable]) -> list[Variable]:
    """Sort values by area, block, byte and bit."""
    return sorted(variables, key=lambda variable: variable.location)


def is_same_memory(first: Variable, second: Variable) -> bool:
    """Return whether two values lie in one area, and in one block."""
    return first.location.area == second.location.area and first.location.block == second.location.block


def check_layout(variables: Iterable[Variable]) -> None:
    """Raise `SetupError` if a type does not suit its address, or two values overlap.

    The message starts with the value's name and a colon.
    """
    ordered = in_address_order(variables)
    for variable in ordered:
        types = _TYPES_BY_SIZE[variable.location.size]
        # No size letter stands for an LReal, so any will do that gives its first byte.
        is_long_real = variable.type == "float64" and variable.location.bit == 0
        if variable.type not in types and not is_long_real:
            raise SetupError(
                f"{variable.name}: the type at {variable.address} is {' or '.join(types)}, not {variable.type}"
            )
        variable.check_codes(variable.type)
    for first, second in itertools.pairwise(ordered):
        are_other_bits = first.type == second.type == "bool" and first.location.bit != second.location.bit
        if is_same_memory(first, second) and second.location.byte < first.end and not are_other_bits:
            raise SetupError(
                f"{first.name}: {first.type} at {first.address} overlaps {second.name} at {second.address}. "
                "S7 addresses count bytes"
            )
