"""Compiling C with the compiler in the `ziglang` wheel."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import platform
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from targets.errors import TargetError
from targets.system.cache import cached
from targets.system.process import folder_of, run_tool

C_FLAGS = ("-std=c99", "-O2", "-Wall", "-Wextra", "-Wconversion", "-Werror")

# This line of a generated file's first comment changes with every edit of the rig file, and is no reason to compile.
_RIG_HASH_COMMENT = re.compile(r"^ \* Rig file: sha256 [0-9a-f]{64}$", re.MULTILINE)


def lacking(*packages: str) -> str:
    """Return how to install whichever of these Python packages are missing, or an empty string."""
    missing = " ".join(name for name in packages if importlib.util.find_spec(name) is None)
    return f"{missing} is missing. Install it: pip install {missing}" if missing else ""


def zig() -> Path:
    """Return the path of the compiler, or raise `TargetError` if it is not installed."""
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        raise TargetError(lacking("ziglang"))
    return Path(spec.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")


def compile_c(sources: dict[str, str], flags: Sequence[str]) -> bytes:
    """Compile and link every .c file among `sources`. The same input gives the same bytes."""
    compiler = zig()
    debugging = [] if "-g" in flags else ["-g0"]
    arguments = ["cc", *C_FLAGS, *debugging, *flags, *sorted(name for name in sources if name.endswith(".c"))]
    is_program_for_this_computer = "-target" not in flags and "-nostdlib" not in flags
    if sys.platform == "win32" and is_program_for_this_computer:
        # Windows keeps sockets in a library of their own.
        arguments.append("-lws2_32")

    def make() -> bytes:
        with folder_of(sources) as folder:
            run_tool("the C compiler", [compiler, *arguments, "-o", "output"], folder)
            return (folder / "output").read_bytes()

    machine = (importlib.metadata.version("ziglang"), platform.system(), platform.machine())
    compiled_text = sorted((name, _RIG_HASH_COMMENT.sub("", text)) for name, text in sources.items())
    return cached("c", repr((machine, arguments, compiled_text)), make)


def cortex_m_flags(cpu: str) -> list[str]:
    """Return the flags that build a bare-metal image for a CPU such as "cortex-m4"."""
    return [
        *("-target", "thumb-freestanding-eabi", f"-mcpu={cpu.replace('-', '_')}"),
        # There is no C library, and no run-time support for sanitizers or unwinding.
        *("-ffreestanding", "-fno-sanitize=undefined", "-fomit-frame-pointer", "-fno-unwind-tables"),
        # The linker drops whatever the reset handler cannot reach.
        *("-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections", "-Wl,-e,reset", "-T", "cortex_m.ld"),
    ]
