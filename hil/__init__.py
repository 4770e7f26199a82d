"""The rig: rig file, loop, faults, metrics, report and command line. Imports the other three packages.

The public API is the names below; everything else in the four packages is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.core.errors import InputError
    from hil.core.result import Check, Result
    from hil.workflows.run import run

__all__ = ["Check", "InputError", "Result", "run"]
_HOMES = {
    "Check": "hil.core.result",
    "InputError": "hil.core.errors",
    "Result": "hil.core.result",
    "run": "hil.workflows.run",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `hil --help` and the pytest plugin start at once.
    if name not in _HOMES:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
