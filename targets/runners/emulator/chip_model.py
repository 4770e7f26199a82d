"""Where a chip's memories and peripherals lie, as the TOML file of its name says."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

# A Nucleo's and a Discovery board's external clock.
DEFAULT_CRYSTAL_HZ = 8_000_000

_WORD_BYTES = 4


class Region(NamedTuple):
    """A range of addresses."""

    start: int
    size: int

    def holds(self, address: int, size: int = 1) -> bool:
        """Return whether these bytes all lie in the region."""
        return self.start <= address and address + size <= self.start + self.size


@dataclass(frozen=True)
class Peripheral:
    """One peripheral of a chip."""

    base: int
    size: int = 0x400
    model: str | None = None
    """The file of `native/peripherals` that models it, if one does."""
    names: str = ""
    """Its kind in the table of register names."""
    gate: Sequence[int] = (0, 0)
    interrupts: Sequence[int] = ()


@dataclass(frozen=True)
class ChipModel:
    """A chip as the emulator has it."""

    flash: Region
    ram: Region
    core_coupled_ram: Region
    architectures: Sequence[int]
    """Those whose code it runs, as the ELF attribute Tag_CPU_arch numbers them."""
    uart: str
    """The one that our own firmware uses."""
    peripherals: Mapping[str, Peripheral]
    names: Mapping[str, str]

    def of_model(self, *models: str) -> list[str]:
        """Return the names of the peripherals that these files model."""
        return [name for name, peripheral in self.peripherals.items() if peripheral.model in models]

    def register_names(self, peripheral: str) -> dict[int, str]:
        """Return the names of a peripheral's registers by their offsets, as far as they are listed."""
        names = {}
        offset = 0
        for word in self.names.get(self.peripherals[peripheral].names, "").split():
            if word.startswith("0x"):
                offset = int(word, 16)
            else:
                names[offset] = word
                offset += _WORD_BYTES
        return names

    def register_at(self, address: int) -> str:
        """Name a register for the user, as in "SPI1_CR1 (0x40013000)"."""
        for name, peripheral in self.peripherals.items():
            offset = address - peripheral.base
            if 0 <= offset < peripheral.size:
                register = self.register_names(name).get(offset - offset % _WORD_BYTES)
                return f"{name}_{register} ({address:#010x})" if register else f"{name} + {offset:#x} ({address:#010x})"
        return f"the address {address:#010x}"


def model_file(chip_name: str) -> Path:
    """Return the path of the file that describes a chip. It may not exist."""
    return Path(__file__).with_name(f"{chip_name}.toml")


@cache
def chip_model(chip_name: str) -> ChipModel:
    """Read a chip's description."""
    table = tomllib.loads(model_file(chip_name).read_text("utf-8"))
    return ChipModel(
        flash=Region(*table["flash"]),
        ram=Region(*table["ram"]),
        core_coupled_ram=Region(*table.get("core_coupled_ram", (0, 0))),
        architectures=table["architectures"],
        uart=table["uart"],
        peripherals={name: Peripheral(**entry) for name, entry in table["peripherals"].items()},
        names=table.get("names", {}),
    )
