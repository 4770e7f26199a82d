"""The C code, compiled for this computer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firmware.kernel.program import Kernel
from firmware.runtime.settings import DEFAULT_SETTINGS, RuntimeSettings
from firmware.runtime.sources import host_sources
from targets.runners import FirmwareBuild, Runner, Running
from targets.system.process import run_executable
from targets.system.toolchain import compile_c, lacking

_PROGRAM = "firmware"


def runners() -> list[Runner]:
    """Return the `host` runner."""
    summary = "The C code compiled for this computer; Modbus TCP"
    return [Runner("host", summary, _build, _start, missing=lambda: lacking("ziglang"))]


def _build(kernel: Kernel, settings: RuntimeSettings = DEFAULT_SETTINGS) -> FirmwareBuild:
    sources = host_sources(kernel, settings)
    program = compile_c(sources, ["-mcpu=baseline", "-s"])
    files = {name: text.encode() for name, text in sources.items()}
    files[_PROGRAM] = program
    return FirmwareBuild(files, program=_PROGRAM)


@contextmanager
def _start(build: FirmwareBuild) -> Iterator[Running]:
    with run_executable("the host firmware", _PROGRAM, build.files[_PROGRAM]) as server:
        description = "The firmware's C code, compiled for this computer. No board and no emulator."
        yield Running(f"tcp://127.0.0.1:{server.first_line()}", description, server.exit_message)
