"""The user's own matiec, the compiler inside OpenPLC and Beremiz."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from firmware.runtime.plc import TEXT
from targets.errors import TargetError
from targets.system.process import folder_of, run_tool

VARIABLE = "HIL_IEC2C"
_LIBRARY_FILE, _HEADER_FILE = "ieclib.txt", "C/iec_std_lib.h"


@dataclass(frozen=True)
class Matiec:
    program: Path
    library: Path

    def translate(self, text: str) -> dict[str, str]:
        """C sources that implement `plc.h`, with the headers that they need."""
        with folder_of({TEXT: text}) as folder:
            run_tool("matiec", [self.program, "-I", self.library, TEXT], folder)
            sources = _texts(folder, "*.[ch]")
        if "POUS.c" not in sources:
            raise TargetError(f"{VARIABLE}: {self.program} wrote no POUS.c, so it is not matiec's iec2c")
        # The resource's file includes this one, which does not compile on its own.
        units = sources.pop("POUS.c")
        sources = {name: source.replace('#include "POUS.c"', units) for name, source in sources.items()}
        return sources | _texts(self.library / "C", "*.h") | _texts(Path(__file__).parent, "matiec_glue.c")


def find_matiec() -> Matiec | None:
    """None unless the user has named one. Naming one that cannot be used is an error, never a fallback."""
    if not (name := os.environ.get(VARIABLE)):
        return None
    remedy = f"Point it at iec2c in a built matiec folder, or use the built-in translator: unset {VARIABLE}"
    if not (found := shutil.which(name)):
        raise TargetError(f"{VARIABLE} names {name}, which is not a program. {remedy}")
    program = Path(found).resolve()
    for library in (program.parent / "lib", program.parent.parent / "lib"):
        if (library / _LIBRARY_FILE).is_file() and (library / _HEADER_FILE).is_file():
            return Matiec(program, library)
    raise TargetError(f"{VARIABLE}: there is no lib/{_LIBRARY_FILE} and lib/{_HEADER_FILE} beside {program}. {remedy}")


def _texts(folder: Path, pattern: str) -> dict[str, str]:
    return {path.name: path.read_text("utf-8", "replace") for path in sorted(folder.glob(pattern))}
