"""The types of number that devices keep, and fitting a value into one."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple

# The largest finite IEEE 754 single-precision number.
_FLOAT32_MAX = 3.4028234663852886e38


class NumberType(NamedTuple):
    """How a raw number is packed, most significant byte first, and the range that fits."""

    layout: struct.Struct
    low: float
    high: float
    is_float: bool = False

    def fit(self, raw: float) -> tuple[float, bool]:
        """Return the nearest number of this type, and whether it had to be clamped."""
        if not self.is_float and math.isfinite(raw):
            raw = round(raw)
        is_clamped = not self.low <= raw <= self.high
        raw = min(max(raw, self.low), self.high)
        return (self.layout.unpack(self.layout.pack(raw))[0] if self.is_float else raw), is_clamped

    def code(self, stated: float) -> float | None:
        """Return the number that a manual means by a code, or None if there is none. In an int16, 0x8000 is -32768."""
        if self.is_float:
            return self.fit(stated)[0] if math.isfinite(stated) else stated
        if self.low < 0 and self.high < stated < -2 * self.low:
            stated += 2 * self.low
        return stated if self.low <= stated <= self.high and stated == int(stated) else None


def _signed(letter: str, bits: int) -> NumberType:
    return NumberType(struct.Struct(f">{letter}"), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _unsigned(letter: str, bits: int) -> NumberType:
    return NumberType(struct.Struct(f">{letter}"), 0, 2**bits - 1)


NUMBER_TYPES = {
    # A flag is packed as a Modbus register is.
    "bool": _unsigned("H", 1),
    "int8": _signed("b", 8),
    "uint8": _unsigned("B", 8),
    "int16": _signed("h", 16),
    "uint16": _unsigned("H", 16),
    "int32": _signed("i", 32),
    "uint32": _unsigned("I", 32),
    "int64": _signed("q", 64),
    "uint64": _unsigned("Q", 64),
    "float32": NumberType(struct.Struct(">f"), -_FLOAT32_MAX, _FLOAT32_MAX, is_float=True),
    "float64": NumberType(struct.Struct(">d"), -math.inf, math.inf, is_float=True),
}
