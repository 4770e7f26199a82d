"""The same Cortex-M images on QEMU, which is the independent check on our own emulator."""

from __future__ import annotations

import math
import os
import shutil
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from firmware.runtime.sources import Chip, chips
from targets.runners import FirmwareBuild, Runner, Running
from targets.runners.cortex_m import ELF, build_image
from targets.system.process import child, folder_of
from targets.system.toolchain import lacking

_QEMU = "qemu-system-arm"
_UNTIL_INPUT_ENDS = ("/bin/sh", "-c", '{ (read _ <&1; kill -s KILL 0) & } 1<&0; exec "$@" </dev/null', "sh")
"""QEMU ignores its standard input. A shell waits for that to end, then kills the process group that they share.

A background job loses its standard input, so it gets it as descriptor 1. A higher one might be the terminal's.
"""


def runners() -> list[Runner]:
    return [
        Runner(
            f"qemu:{chip.name}",
            f"The {chip.cpu.title()} image for a {chip.board}, on QEMU; Modbus RTU",
            partial(build_image, chip),
            partial(_start, chip),
            _missing,
            image=ELF,
            keeps_time=False,
        )
        for chip in chips().values()
        if chip.qemu
    ]


def _missing() -> str:
    if shutil.which(_QEMU):
        return lacking("ziglang")
    return f"{_QEMU} is missing. Install it: apt-get install {_QEMU} (on macOS: brew install qemu)"


@contextmanager
def _start(chip: Chip, build: FirmwareBuild) -> Iterator[Running]:
    # With -icount, each instruction takes 2**shift ns of the machine's time: here about one tick of the timer.
    tick_ns = 1e9 / (chip.qemu_timer_hz or 1e9)
    shift = round(math.log2(tick_ns))
    # QEMU looks for a client on a terminal of its own only once a second, so it is handed ours.
    terminal, port = os.openpty()
    command = [
        *(*_UNTIL_INPUT_ENDS, _QEMU, "-machine", str(chip.qemu), "-nodefaults", "-display", "none"),
        *("-icount", f"shift={shift}", "-kernel", ELF, "-add-fd", f"fd={terminal},set=1"),
        # The multiplexer is there for its buffer, which saves two thread switches a byte. No byte is its escape.
        *("-chardev", "pipe,id=line,mux=on,path=/dev/fdset/1", "-echr", "256"),
        *("-serial", "null") * chip.qemu_serial,
        *("-serial", "chardev:line"),
    ]
    with open(terminal, "rb", 0) as device_end, open(port, "rb", 0), folder_of({ELF: build.files[ELF]}) as folder:
        tty.setraw(port)
        url = f"rtu:{os.ttyname(port)}"
        with child("QEMU", command, folder, [terminal]) as qemu:
            device_end.close()
            yield Running(
                url,
                f"The {chip.cpu.title()} image for a {chip.board}, emulated by QEMU's {chip.qemu}. "
                "Not a physical board.",
                qemu.exit_message,
                instructions_per_tick=tick_ns / 2**shift if chip.qemu_timer_hz else None,
                clock_hz=chip.clock_hz,
            )
