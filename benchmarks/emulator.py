"""The emulated chip's speed against real time, and the width of its cycle model."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Row
from firmware.runtime.sources import chips
from targets.runners.emulator.board import Board
from targets.system.toolchain import compile_c

_LINKER_SCRIPT = Path(__file__).parent.parent / "examples" / "own-firmware" / "stm32f4.ld"
_FLAGS = (
    *("-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-std=gnu99", "-nostdlib"),
    *("-fno-sanitize=undefined", "-Wl,-e,reset", "-T", _LINKER_SCRIPT.name),
)

# The rig stops the chip at each tick.
_TICK_S = 0.01
_BOARD_TIME_S = 5.0


def rows() -> Iterator[Row]:
    """Measure each figure."""
    for what, flags, goal in (("16 MHz, never idle", [], 5), ("168 MHz, asleep nine tenths", ["-DSLEEPS"], 1)):
        board = _board(flags)
        started = time.process_time()
        for _ in range(round(_BOARD_TIME_S / _TICK_S)):
            board.sleep(_TICK_S)
        speed = _BOARD_TIME_S / (time.process_time() - started)
        work = board.take_work()
        load = f"{board.clock_hz / 1e6:g} MHz, {work.awake_s / work.elapsed_s:.1%} awake"
        yield Row(f"{what}, against real time", f"{speed:.1f}× ({load})", f"{goal}× or more", speed >= goal)
        width = board.seen.cycles / board.seen.fewest_cycles
        yield Row("Its cycles, against the fast end of Arm's table", f"{width:.2f}×")


def _board(flags: list[str]) -> Board:
    load = Path(__file__).with_name("emulator_load.c")
    sources = {path.name: path.read_text("utf-8") for path in (load, _LINKER_SCRIPT)}
    return Board(chips()["stm32f4"], compile_c(sources, [*_FLAGS, *flags]))
