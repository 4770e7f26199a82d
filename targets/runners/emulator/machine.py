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
import tty

import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import Uc, UcError, uclib

from targets.runners.emulator.board import Board, exit_with_parent


class _Tally(ctypes.Structure):
    _fields_ = (("instructions", ctypes.c_uint64), ("flash_start", ctypes.c_uint64), ("flash", ctypes.c_char_p))


def main(chip: str, cpu: str, flash_start: int, flash_size: int, ram_start: int, ram_size: int) -> None:
    with open("flash.bin", "rb") as file:
        flash = file.read().ljust(flash_size, b"\xff")
    # UC_MODE_MCLASS would override the model, and let a Cortex-M0 run instructions that it lacks.
    engine = Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    engine.ctl_set_cpu_model(getattr(arm_const, f"UC_CPU_ARM_{cpu.upper().replace('-', '_')}"))
    engine.mem_map(flash_start, flash_size, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
    engine.mem_write(flash_start, flash)
    engine.mem_map(ram_start, ram_size, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
    # Real RAM does not start at zero.
    engine.mem_write(ram_start, b"\xa5" * ram_size)

    tally, counter = _Tally(0, flash_start, flash), ctypes.CDLL("./counter.so")
    span = ctypes.c_uint64(flash_start), ctypes.c_uint64(flash_start + flash_size - 1)
    handle = ctypes.byref(ctypes.c_size_t())
    # The binding takes Python callbacks only, so the native one goes in through its C library.
    if uclib.uc_hook_add(engine._uch, handle, unicorn.UC_HOOK_BLOCK, counter.count_block, ctypes.byref(tally), *span):
        sys.exit("the instruction counter was refused")

    terminal, port = os.openpty()
    tty.setraw(port)
    os.set_blocking(terminal, False)
    board = Board(terminal, lambda: tally.instructions)
    for page in importlib.import_module(f"targets.runners.emulator.{chip}").peripherals(board):
        engine.mmio_map(page.address, 0x1000, page.read, None, page.write, None)

    stack, entry = struct.unpack_from("<II", flash)
    engine.reg_write(arm_const.UC_ARM_REG_SP, stack)
    threading.Thread(target=exit_with_parent, daemon=True).start()
    print(os.ttyname(port), flush=True)
    try:
        engine.emu_start(entry | 1, 0xFFFFFFFE)
        cause = "it halted"
    except UcError as error:
        cause = str(error)
    print(f"the firmware crashed at {engine.reg_read(arm_const.UC_ARM_REG_PC):#x}: {cause}", file=sys.stderr)
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
