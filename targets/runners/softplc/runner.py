"""The exported Structured Text on a scanning soft PLC."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firmware.kernel.program import Kernel
from firmware.runtime.plc import SCAN_MS, TEXT, plc_sources
from firmware.runtime.registers import PLC_BASE
from firmware.runtime.settings import DEFAULT_SETTINGS, RuntimeSettings
from targets.errors import TargetError
from targets.runners import FirmwareBuild, Runner, Running
from targets.runners.softplc.matiec import find_matiec
from targets.system.process import run_executable
from targets.system.toolchain import lacking

_PROGRAM = "soft-plc"


def runners() -> list[Runner]:
    """Return the `plc` runner."""
    summary = "The Structured Text on a scanning soft PLC; Modbus TCP"
    return [Runner("plc", summary, _build, _start, _missing, base=PLC_BASE)]


def _missing() -> str:
    try:
        find_matiec()
    except TargetError as error:
        return str(error)
    return lacking("ziglang", "lark")


def _build(kernel: Kernel, settings: RuntimeSettings = DEFAULT_SETTINGS) -> FirmwareBuild:
    return FirmwareBuild({name: text.encode() for name, text in plc_sources(kernel, settings).items()})


@contextmanager
def _start(build: FirmwareBuild) -> Iterator[Running]:
    # Listing the targets must work without the parser, which this imports.
    from targets.runners.softplc.soft_plc import soft_plc

    matiec = find_matiec()
    route = "compiled by matiec" if matiec else "run through the built-in translator"
    description = f"The exported Structured Text, {route}, on a soft PLC with a {SCAN_MS} ms scan. Not a physical PLC."
    executable = soft_plc(build.files[TEXT].decode(), matiec)
    with run_executable("the soft PLC", _PROGRAM, executable) as plc:
        yield Running(f"tcp://127.0.0.1:{plc.first_line()}", description, plc.exit_message)
