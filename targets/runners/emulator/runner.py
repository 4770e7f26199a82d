"""A Cortex-M image on the embedded CPU emulator, behind a pseudo-terminal."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from firmware.runtime.sources import Chip, chips
from targets.runners import FirmwareBuild, Runner, Running
from targets.runners.cortex_m import ELF, build_image
from targets.runners.elf import read_image
from targets.system.process import child, folder_of, python_module
from targets.system.toolchain import compile_c, lacking

_COUNTER = Path(__file__).with_name("counter.c")


def runners() -> list[Runner]:
    """Return a runner for each chip, under the name of the chip."""
    return [
        Runner(
            name=chip.name,
            summary=f"The {chip.cpu.title()} image for a {chip.board}, on the embedded emulator; Modbus RTU",
            build=partial(build_image, chip),
            start=partial(_start, chip),
            missing=partial(_missing, chip),
            image=ELF,
        )
        for chip in chips().values()
    ]


def _missing(chip: Chip) -> str:
    if _COUNTER.with_name(f"{chip.name}.py").exists():
        return lacking("ziglang", "unicorn")
    return (
        f"the emulator has no model of the {chip.name}. Write targets/runners/emulator/{chip.name}.py, or use a board"
    )


@contextmanager
def _start(chip: Chip, build: FirmwareBuild) -> Iterator[Running]:
    counter = compile_c({"counter.c": _COUNTER.read_text("utf-8")}, ["-shared", "-nostdlib", "-mcpu=baseline"])
    files = {"flash.bin": read_image(build.files[ELF], chip).flash, "counter.so": counter}
    command = [
        *python_module("targets.runners.emulator.machine"),
        chip.name,
        chip.cpu,
        *map(str, chip.flash + chip.ram),
    ]
    with folder_of(files) as folder, child("the emulator", command, folder) as emulator:
        yield Running(
            f"rtu:{emulator.first_line()}",
            f"The {chip.cpu.title()} image for a {chip.board}, emulated by Unicorn. Not a physical board.",
            emulator.exit_message,
            instructions_per_tick=1.0,
            clock_hz=chip.clock_hz,
        )
