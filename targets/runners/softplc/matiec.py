"""The user's own matiec, the compiler inside OpenPLC and Beremiz."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from firmware.runtime.plc import TEXT
from targets.errors import TargetError
from targets.system.process import folder_of, run_tool

# The environment variable that names the compiler.
_VARIABLE = "HIL_IEC2C"

# A folder with both of these is matiec's library.
_LIBRARY_FILE = "ieclib.txt"
_HEADER_FILE = "C/iec_std_lib.h"


@dataclass(frozen=True)
class Matiec:
    """An installed matiec: its program `iec2c`, and its library folder."""

    program: Path
    library: Path

    def translate(self, text: str) -> dict[str, str]:
        """Return C sources that implement `plc.h`, with the headers that they need."""
        with folder_of({TEXT: text}) as folder:
            run_tool("matiec", [self.program, "-I", self.library, TEXT], folder)
            sources = _read_sources(folder, "*.[ch]")
        if "POUS.c" not in sources:
            raise TargetError(f"{_VARIABLE}: {self.program} wrote no POUS.c, so it is not matiec's iec2c")
        # The resource's file includes this one, which does not compile on its own.
        units = sources.pop("POUS.c")
        sources = {name: source.replace('#include "POUS.c"', units) for name, source in sources.items()}
        return (
            sources | _read_sources(self.library / "C", "*.h") | _read_sources(Path(__file__).parent, "matiec_glue.c")
        )


def find_matiec() -> Matiec | None:
    """Return the matiec that the user has named, or None.

    One that is named but cannot be used raises `TargetError`. The built-in translator never silently takes its place.
    """
    if not (name := os.environ.get(_VARIABLE)):
        return None
    remedy = f"Point it at iec2c in a built matiec folder, or use the built-in translator: unset {_VARIABLE}"
    if not (found := shutil.which(name)):
        raise TargetError(f"{_VARIABLE} names {name}, which is not a program. {remedy}")
    program = Path(found).resolve()
    for library in (program.parent / "lib", program.parent.parent / "lib"):
        if (library / _LIBRARY_FILE).is_file() and (library / _HEADER_FILE).is_file():
            return Matiec(program, library)
    raise TargetError(f"{_VARIABLE}: there is no lib/{_LIBRARY_FILE} and lib/{_HEADER_FILE} beside {program}. {remedy}")


def _read_sources(folder: Path, pattern: str) -> dict[str, str]:
    return {path.name: path.read_text("utf-8", "replace") for path in sorted(folder.glob(pattern))}
