"""Our Cortex-M image on the embedded emulator."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from firmware.runtime.sources import Chip, chips
from targets.runners import FirmwareBuild, Runner, Running
from targets.runners.cortex_m import ELF, build_image
from targets.runners.emulator.chip_model import model_file
from targets.system.toolchain import lacking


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
            has_board_time=True,
        )
        for chip in chips().values()
    ]


def _missing(chip: Chip) -> str:
    if model_file(chip.name).exists():
        return lacking("ziglang", "unicorn")
    return f"the emulator has no model of the {chip.name}. Write {model_file(chip.name)}, or use a board"


@contextmanager
def _start(chip: Chip, build: FirmwareBuild) -> Iterator[Running]:
    # Unicorn is slow to import, and listing the targets does not need it.
    from targets.runners.emulator.board import Board

    board = Board(chip, build.files[ELF])
    board.skip_polling()
    steps = [
        symbol for symbol in board.program.symbols.values() if symbol.is_function and symbol.name.endswith("_step")
    ]
    if steps:
        board.time_function(max(steps, key=lambda symbol: (symbol.name == "law_step", symbol.size)).name)
    yield Running(
        url="",
        description=f"The {chip.cpu.title()} image for a {chip.board}, emulated by Unicorn. Not a physical board.",
        exit_message=str,
        clock_hz=chip.clock_hz,
        board=board,
    )
