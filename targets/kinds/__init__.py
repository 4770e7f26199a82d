"""One module a kind of target. Each has a function `kinds() -> list[Kind]`, which imports little."""

from __future__ import annotations

import difflib
import importlib
import pkgutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from firmware.kernel.program import Kernel
from targets.errors import SetupError


@dataclass(frozen=True)
class Build:
    """A law made ready for one kind of target."""

    files: dict[str, bytes]
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    program: str | None = None
    """The file that this computer can execute, if there is one."""


@dataclass(frozen=True)
class Running:
    """A started target."""

    url: str
    """`rtu:PORT` or `tcp://HOST:PORT`."""
    description: str
    """What runs, and what is emulated, in a sentence for the report."""
    last_words: Callable[[], str] = str
    """Why it has stopped, if it has."""
    instructions_per_tick: float | None = None
    """Where the step timer counts instructions."""
    clock_hz: int | None = None
    """Of the board that it stands for."""


@dataclass(frozen=True)
class Kind:
    name: str
    summary: str
    build: Callable[[Kernel], Build]
    start: Callable[[Build], AbstractContextManager[Running]]
    missing: Callable[[], str] = str
    """What it lacks on this computer and the line that installs it, or nothing."""
    image: str | None = None
    """The file of its build that a user may replace with one of their own."""
    base: int = 0
    """Where its register map starts."""
    keeps_time: bool = True
    """Whether its clock follows the wall clock, as the step timer and the watchdog need."""


def all_kinds() -> dict[str, Kind]:
    modules = (importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__))
    return {kind.name: kind for module in modules for kind in module.kinds()}


def find_kind(name: str) -> Kind:
    known = all_kinds()
    if name not in known:
        names = [*known, "model"]
        hint = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(name, names, 1))
        raise SetupError(f"no target is called {name!r}.{hint} Use {', '.join(names)}, rtu:PORT or tcp://HOST:PORT")
    return known[name]
