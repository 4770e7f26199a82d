"""From Structured Text to a program that scans it and serves Modbus TCP."""

from __future__ import annotations

from pathlib import Path

import firmware.runtime
from firmware.runtime.plc import MEMORY_DWORDS, TEXT
from firmware.runtime.registers import INPUTS_AT, PLC_BASE, TICKS_PER_US
from targets.errors import TargetError
from targets.runners.softplc.matiec import Matiec
from targets.runners.softplc.syntax import Rejected
from targets.runners.softplc.translator import translate
from targets.system.toolchain import compile_c

_HERE = Path(__file__).parent
_RUNTIME = Path(firmware.runtime.__file__).parent

# The scan loop is the soft PLC's own. Its Modbus server is the host firmware's.
_RUNTIME_FILES = {
    "scan.c": _HERE / "scan.c",
    "main.c": _RUNTIME / "host" / "main.c",
    "modbus.inc": _RUNTIME / "c" / "modbus.c",
    **{name: _RUNTIME / "c" / name for name in ("board.h", "device.h", "modbus.h")},
}
_C_CONSTANTS = {
    "MEMORY_DWORDS": MEMORY_DWORDS,
    "PLC_BASE": PLC_BASE,
    "TICKS_PER_US": TICKS_PER_US,
    "INPUTS_AT": INPUTS_AT,
}


def compile_text(text: str, matiec: Matiec | None, runtime: dict[str, str], *flags: str) -> bytes:
    """Compile Structured Text to an executable.

    Args:
        text: The PLC program.
        matiec: What translates it to C. With None, the built-in translator does.
        runtime: C sources, by file name, that call the program through `plc.h`.
        *flags: More flags for the C compiler.
    """
    try:
        program = matiec.translate(text) if matiec else translate(text)
    except Rejected as error:
        raise TargetError(f"the translator rejects {TEXT}: {error}") from error
    sources = program | runtime | {"plc.h": (_HERE / "plc.h").read_text("utf-8")}
    # A PLC's integers wrap, its memory may hold any type, and it rounds each product by itself.
    base_flags = ["-mcpu=baseline", "-s", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"]
    if matiec:
        # Its output is GNU C, and not ours to keep free of warnings.
        base_flags += ["-std=gnu99", "-w"]
    return compile_c(sources, [*base_flags, *flags])


def soft_plc(text: str, matiec: Matiec | None) -> bytes:
    """Return an executable that prints its port on the loopback address, and ends with its standard input."""
    runtime = {name: path.read_text("utf-8") for name, path in _RUNTIME_FILES.items()}
    runtime["registers.h"] = "".join(f"#define {name} {value}\n" for name, value in _C_CONSTANTS.items())
    return compile_text(text, matiec, runtime)
