"""What the entries of a register map have in common, whichever link carries them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar

from targets.errors import SetupError
from targets.links.number_types import NUMBER_TYPES


@dataclass(frozen=True)
class Point:
    """One named value in a device: value = raw · scale + offset. Each link's subclass says where it lies."""

    name: str
    _: KW_ONLY
    scale: float = 1.0
    offset: float = 0.0
    invalid: tuple[float, ...] = ()
    """The raw codes by which the device says that it has no value."""

    @property
    def writable(self) -> bool:
        """Whether the link has a way to write it."""
        return True

    def check_codes(self, type_name: str) -> None:
        """Raise `SetupError` if a number of this type could never equal one of the `invalid` codes."""
        for code in self.invalid:
            if NUMBER_TYPES[type_name].code(code) is None:
                raise SetupError(
                    f"{self.name}: the type {type_name} cannot hold {code:g}. `invalid` lists raw, unscaled codes"
                )

    def no_values(self, type_name: str) -> tuple[float, ...]:
        """Return what the `invalid` codes read as, in the signal's unit, where the device's number has this type."""
        codes = map(NUMBER_TYPES[type_name].code, self.invalid)
        return tuple(self.scaled(code) for code in codes if code is not None)

    def scaled(self, raw: float) -> float:
        """Convert from the device's number to the signal's unit."""
        return float(raw * self.scale + self.offset)

    def unscaled(self, value: float) -> float:
        """Convert from the signal's unit to the device's number, unrounded."""
        return (value - self.offset) / self.scale


_Kind = TypeVar("_Kind", bound=Point)


def of_kind(kind: type[_Kind], points: Iterable[Point]) -> list[_Kind]:
    """Return the points that belong to one link."""
    return [point for point in points if isinstance(point, kind)]
