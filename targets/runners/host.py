"""The C code, compiled for this computer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firmware.kernel.program import Kernel
from firmware.runtime.sources import host_sources
from targets.runners import FirmwareBuild, Runner, Running
from targets.system.process import child, folder_of
from targets.system.toolchain import compile_c, lacking

_PROGRAM = "firmware"


def runners() -> list[Runner]:
    return [
        Runner("host", "The C code compiled for this computer; Modbus TCP", _build, _start, lambda: lacking("ziglang"))
    ]


def _build(kernel: Kernel) -> FirmwareBuild:
    sources = host_sources(kernel)
    program = compile_c(sources, ["-mcpu=baseline", "-s"])
    return FirmwareBuild(
        {name: text.encode() for name, text in sources.items()} | {_PROGRAM: program}, program=_PROGRAM
    )


@contextmanager
def _start(build: FirmwareBuild) -> Iterator[Running]:
    with folder_of({_PROGRAM: build.files[_PROGRAM]}) as folder:
        (folder / _PROGRAM).chmod(0o700)
        with child("the host firmware", [folder / _PROGRAM]) as server:
            description = "The firmware's C code, compiled for this computer. No board and no emulator."
            yield Running(f"tcp://127.0.0.1:{server.first_line()}", description, server.exit_message)
