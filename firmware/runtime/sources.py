"""The chips that have a folder here, and the C sources that a law needs to run on one."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from pathlib import Path

from firmware.emit import scalar
from firmware.emit.c import emit_c
from firmware.kernel.program import Kernel
from firmware.runtime.registers import c_header

_HERE = Path(__file__).parent
_SHARED = ("board.h", "device.c", "device.h", "modbus.c", "modbus.h")
_CORTEX_M = ("cortex_m.c", "cortex_m.ld", "rtu.c", "rtu.h")
_CALL_BYTES = 640
"""Stack for the calls down to the law, and for the compiler's own temporaries."""


@dataclass(frozen=True)
class Chip:
    name: str
    board: str
    cpu: str
    """As gcc's -mcpu spells it."""
    flash: tuple[int, int]
    """Start, and size in bytes."""
    ram: tuple[int, int]
    clock_hz: int


def chips() -> dict[str, Chip]:
    found = {}
    for path in sorted(_HERE.glob("*/chip.toml")):
        facts = tomllib.loads(path.read_text("utf-8"))
        facts.update(flash=tuple(facts["flash"]), ram=tuple(facts["ram"]))
        found[path.parent.name] = Chip(path.parent.name, **facts)
    return found


def host_sources(kernel: Kernel) -> dict[str, str]:
    return _common(kernel) | _read("host", "main.c")


def chip_sources(kernel: Kernel, chip: Chip) -> dict[str, str]:
    routine = scalar.lower(kernel)
    words = sum(array.size for array in routine.arrays if array.role in ("input", "scratch", "output"))
    memory = (
        "MEMORY\n{\n"
        f"    FLASH (rx) : ORIGIN = {chip.flash[0]:#010x}, LENGTH = {chip.flash[1]}\n"
        f"    RAM (rw) : ORIGIN = {chip.ram[0]:#010x}, LENGTH = {chip.ram[1]}\n"
        "}\n"
        f"STACK_BYTES = {_CALL_BYTES + 8 * (words // 2 + len(kernel.outputs))};\n"
    )
    return _common(kernel) | _read("c", *_CORTEX_M) | _read(chip.name, "board.c") | {"memory.ld": memory}


def _common(kernel: Kernel) -> dict[str, str]:
    return emit_c(kernel) | {"registers.h": c_header(kernel)} | _read("c", *_SHARED)


def _read(folder: str, *names: str) -> dict[str, str]:
    return {name: (_HERE / folder / name).read_text("utf-8") for name in names}
