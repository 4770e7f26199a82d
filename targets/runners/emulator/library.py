"""Compiling and loading the emulator's C code, and the structures that it shares with Python (`native/board.h`)."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import os
import tempfile
from ctypes import c_char_p, c_double, c_int, c_int32, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path

from unicorn import arm_const, unicorn_const

from targets.runners.emulator.stops import Stop
from targets.system.cache import cache_folder
from targets.system.toolchain import compile_c

# Board time is a whole number of these. The cycle of every usual clock, such as 16, 100, 168 or 180 MHz, is one too.
TICKS_PER_S = 201_600_000_000

# These sizes are those of `board.h`.
MOST_LINES = 8
LINE_BYTES = 4096
BLOCK_BYTES = 24

_NATIVE = Path(__file__).with_name("native")

PERIPHERAL_TYPES = sorted(path.stem for path in (_NATIVE / "peripherals").glob("*.c"))
"""Each file there defines a peripheral type of its own name."""

UNICORN_FUNCTIONS = ("reg_read", "reg_write", "emu_start", "emu_stop", "hook_add", "mmio_map")

_C_FLAGS = (
    # It links to nothing, so it builds in a moment and loads anywhere.
    *("-shared", "-nostdlib", "-ffreestanding", "-fno-stack-protector", "-fno-sanitize=undefined"),
    *("-fvisibility=hidden", "-fno-strict-aliasing"),
    # Every computer must round alike.
    *("-mcpu=baseline", "-ffp-contract=off"),
    # Callbacks have parameters that they do not need, tables leave zeros out, and flags are enumerations.
    *("-Wno-unused-parameter", "-Wno-missing-field-initializers", "-Wno-sign-conversion"),
)


class Memory(ctypes.Structure):
    """A region of flash or RAM."""

    _fields_ = (("bytes", c_void_p), ("start", c_uint32), ("size", c_uint32))


class Placement(ctypes.Structure):
    """Where a peripheral is in its chip."""

    _fields_ = (
        *((name, c_uint32) for name in ("base", "size", "gate_offset", "gate_bit")),
        ("interrupts", c_int32 * MOST_LINES),
    )


class Settings(ctypes.Structure):
    """What Python chooses."""

    _fields_ = (
        *((name, c_void_p) for name in ("handle", *UNICORN_FUNCTIONS)),
        ("memories", Memory * 3),
        ("blocks", c_void_p),
        ("ram_copy", c_void_p),
        *((name, c_uint32) for name in ("image_bytes", "is_m0", "reset_clock_hz", "crystal_hz")),
        *((name, c_uint32) for name in ("main_address", "step_address", "stack_limit", "current_task_address")),
        *((name, c_uint32) for name in ("skips_polling", "line_echoes")),
    )


class Observations(ctypes.Structure):
    """What Python reads. Times are in ticks."""

    _fields_ = tuple(
        (name, c_uint64)
        for name in (
            *("now", "asleep", "cycles", "fewest_cycles", "instructions"),
            *("step_cycles", "step_instructions", "burst_cycles"),
            *("stack_peak", "has_unwatched_stack", "cycle_ticks", "is_booting", "is_asleep"),
            *("stop", "stop_pc", "stop_address", "gated_address"),
            *("last_byte_at", "overruns"),
        )
    )


# Each function's result, and its arguments after the board.
_SIGNATURES = {
    "board_attach": (c_int,),
    "board_add": (None, c_uint32, c_void_p),
    "board_reset": (None, c_int),
    "board_run": (None, c_uint64, c_int),
    "board_take_fault": (None,),
    "board_jump": (None, c_uint32),
    "board_plug": (None, c_uint32),
    "board_character_time": (c_uint64, c_uint32),
    "board_send": (None, c_char_p, c_uint32),
    "board_take": (c_uint32, c_void_p),
    "board_probe": (c_int, c_uint32, c_uint32),
    "board_level": (c_double, c_int),
    "board_take_mean": (c_double, c_int),
    "board_drive": (None, c_uint32, c_uint32, c_uint32),
    "board_used_inputs": (c_uint32, c_uint32),
}


def compiled_library(*flags: str) -> bytes:
    """Compile the emulator's C code, by default for this computer."""
    sources = {path.name: path.read_text("utf-8") for path in _NATIVE.rglob("*.[ch]")}
    return compile_c(sources | {"constants.h": _constants()}, (*_C_FLAGS, *flags))


@cache
def native_library() -> ctypes.CDLL:
    """Return the emulator's C code, compiled for this computer."""
    library = ctypes.CDLL(str(_stored(compiled_library())))
    library.board_size.restype = c_size_t
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = result
        function.argtypes = [c_void_p, *arguments]
    return library


def _constants() -> str:
    """Write the header that gives the C code what Python knows. Unicorn's own headers would need a C library."""
    unicorns = vars(arm_const) | vars(unicorn_const)
    prefixes = ("UC_ARM_REG_", "UC_ERR_", "UC_HOOK_", "UC_MEM_", "UC_PROT_")
    values: dict[str, object] = {name: value for name, value in unicorns.items() if name.startswith(prefixes)}
    values |= {f"STOP_{stop.name}": stop.value for stop in Stop}
    values["TICKS_PER_S"] = f"UINT64_C({TICKS_PER_S})"
    values["PERIPHERAL_TYPES"] = ", ".join(PERIPHERAL_TYPES)
    values["PERIPHERAL_TYPE_ADDRESSES"] = ", ".join(f"&{name}" for name in PERIPHERAL_TYPES)
    return "".join(f"#define {name} {value}\n" for name, value in sorted(values.items()))


def _stored(library: bytes) -> Path:
    """Return a file that holds the library. Windows cannot remove one that is loaded, so it stays in the cache."""
    name = f"{hashlib.sha256(library).hexdigest()}.library"
    path = cache_folder() / "emulator" / name
    with contextlib.suppress(OSError):
        if not (path.is_file() and path.read_bytes() == library):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(library)
            os.replace(file.name, path)
        return path
    path = Path(tempfile.mkdtemp(prefix="hilrig-")) / name
    path.write_bytes(library)
    return path
