"""The same Cortex-M images on QEMU, which is the independent check on our own emulator."""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from firmware.runtime.sources import Chip, chips
from targets.runners import FirmwareBuild, Runner, Running
from targets.runners.cortex_m import ELF, build_image
from targets.system.process import child, folder_of
from targets.system.terminal import UNTIL_INPUT_ENDS, lacking_terminals, pseudo_terminal
from targets.system.toolchain import lacking

_QEMU = "qemu-system-arm"

_NS_PER_S = 1e9


def runners() -> list[Runner]:
    """Return a `qemu:CHIP` runner for each chip that QEMU has a machine for."""
    return [
        Runner(
            name=f"qemu:{chip.name}",
            summary=f"The {chip.cpu.title()} image for a {chip.board}, on QEMU; Modbus RTU",
            build=partial(build_image, chip),
            start=partial(_start, chip),
            missing=_missing,
            image=ELF,
            keeps_time=False,
        )
        for chip in chips().values()
        if chip.qemu
    ]


def _missing() -> str:
    if cause := lacking_terminals():
        return cause
    if shutil.which(_QEMU):
        return lacking("ziglang")
    return f"{_QEMU} is missing. Install it: apt-get install {_QEMU} (on macOS: brew install qemu)"


@contextmanager
def _start(chip: Chip, build: FirmwareBuild) -> Iterator[Running]:
    # With -icount, each instruction takes 2**shift ns of the machine's time: here about one tick of the timer.
    tick_ns = _NS_PER_S / chip.qemu_timer_hz if chip.qemu_timer_hz else 1.0
    shift = round(math.log2(tick_ns))
    # QEMU looks for a client on a terminal of its own only once a second, so it is handed ours.
    with pseudo_terminal() as terminal, folder_of({ELF: build.files[ELF]}) as folder:
        descriptor = terminal.device_end.fileno()
        with child("QEMU", _command(chip, shift, descriptor), folder, [descriptor]) as qemu:
            terminal.device_end.close()
            yield Running(
                f"rtu:{terminal.port}",
                f"The {chip.cpu.title()} image for a {chip.board}, emulated by QEMU's {chip.qemu}. "
                "Not a physical board.",
                qemu.exit_message,
                instructions_per_tick=tick_ns / 2**shift if chip.qemu_timer_hz else None,
                clock_hz=chip.clock_hz,
            )


def _command(chip: Chip, icount_shift: int, terminal_descriptor: int) -> list[str]:
    command = [*UNTIL_INPUT_ENDS, _QEMU, "-machine", str(chip.qemu), "-nodefaults", "-display", "none"]
    command += ["-icount", f"shift={icount_shift}", "-kernel", ELF]
    command += ["-add-fd", f"fd={terminal_descriptor},set=1"]
    # The multiplexer is there for its buffer, which saves two thread switches a byte. No byte is its escape.
    command += ["-chardev", "pipe,id=line,mux=on,path=/dev/fdset/1", "-echr", "256"]
    # Serial ports are given in order, so those before the firmware's lead nowhere.
    command += ["-serial", "null"] * chip.qemu_serial
    return [*command, "-serial", "chardev:line"]
