"""Boots `flash.bin` from the current folder, and prints the path of its serial port.

Arguments: chip, CPU, then the start and size of flash and of RAM.
"""

from __future__ import annotations

import ctypes
import importlib
import os
import struct
import sys
import threading
from pathlib import Path
from typing import NamedTuple, NoReturn

import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import Uc, UcError, uclib

from targets.runners.emulator.board import Board, exit_with_parent
from targets.system.terminal import pseudo_terminal

_PAGE_BYTES = 0x1000
_ERASED_FLASH = b"\xff"

# Real RAM does not start at zero, so firmware that relies on it must fail here too.
_RAM_AT_POWER_ON = b"\xa5"

# An odd address selects the Thumb instruction set, the only one that a Cortex-M has.
_THUMB_BIT = 1

# Unicorn wants an address at which to stop. No code lies at this one.
_NEVER_REACHED = 0xFFFFFFFE


class _Region(NamedTuple):
    start: int
    size: int


class _Tally(ctypes.Structure):
    """What `counter.c` counts in, and the flash from which it reads the instructions."""

    _fields_ = (("instructions", ctypes.c_uint64), ("flash_start", ctypes.c_uint64), ("flash", ctypes.c_char_p))


def main(chip: str, cpu: str, flash: _Region, ram: _Region) -> NoReturn:
    """Run the firmware until it crashes, or the rig's process ends."""
    image = Path("flash.bin").read_bytes().ljust(flash.size, _ERASED_FLASH)
    engine = _power_on(cpu, image, flash, ram)
    tally = _count_instructions(engine, image, flash)
    with pseudo_terminal() as terminal:
        descriptor = terminal.device_end.fileno()
        os.set_blocking(descriptor, False)
        board = Board(descriptor, lambda: tally.instructions)
        for page in importlib.import_module(f"targets.runners.emulator.{chip}").peripherals(board):
            engine.mmio_map(
                page.address, _PAGE_BYTES, read_cb=page.read, read_ud=None, write_cb=page.write, write_ud=None
            )
        threading.Thread(target=exit_with_parent, daemon=True).start()
        print(terminal.port, flush=True)
        cause = _run(engine, image)
        print(f"the firmware crashed at {engine.reg_read(arm_const.UC_ARM_REG_PC):#x}: {cause}", file=sys.stderr)
        os._exit(1)


def _power_on(cpu: str, image: bytes, flash: _Region, ram: _Region) -> Uc:
    # UC_MODE_MCLASS would override the model, and let a Cortex-M0 run instructions that it lacks.
    engine = Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    engine.ctl_set_cpu_model(getattr(arm_const, f"UC_CPU_ARM_{cpu.upper().replace('-', '_')}"))
    engine.mem_map(flash.start, flash.size, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
    engine.mem_write(flash.start, image)
    engine.mem_map(ram.start, ram.size, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
    engine.mem_write(ram.start, _RAM_AT_POWER_ON * ram.size)
    return engine


def _count_instructions(engine: Uc, image: bytes, flash: _Region) -> _Tally:
    """Hook `counter.c` to every block of code in flash. Keep the tally for as long as the engine runs."""
    tally = _Tally(0, flash.start, image)
    count_block = ctypes.CDLL("./counter.so").count_block
    addresses = (ctypes.c_uint64(flash.start), ctypes.c_uint64(flash.start + flash.size - 1))
    hook = (unicorn.UC_HOOK_BLOCK, count_block, ctypes.byref(tally))
    handle = ctypes.byref(ctypes.c_size_t())
    # The binding takes Python callbacks only, so the native one goes in through its C library.
    if uclib.uc_hook_add(engine._uch, handle, *hook, *addresses) != unicorn.UC_ERR_OK:
        sys.exit("the instruction counter was refused")
    return tally


def _run(engine: Uc, image: bytes) -> str:
    """Boot as a Cortex-M does, from the first two words of flash. Return why the firmware stopped."""
    stack_top, reset_handler = struct.unpack_from("<II", image)
    engine.reg_write(arm_const.UC_ARM_REG_SP, stack_top)
    try:
        engine.emu_start(reset_handler | _THUMB_BIT, _NEVER_REACHED)
    except UcError as error:
        return str(error)
    return "it halted"


if __name__ == "__main__":
    flash_start, flash_size, ram_start, ram_size = map(int, sys.argv[3:])
    main(sys.argv[1], sys.argv[2], _Region(flash_start, flash_size), _Region(ram_start, ram_size))
