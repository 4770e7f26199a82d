"""Building our firmware, and starting it on this computer.

A runner is one way to do that, such as `host` or `qemu:stm32f4`. Each module of `_RUNNER_MODULES` has a function
`runners() -> list[Runner]`, and imports little until a runner is used. May import `firmware` and `targets.system`.
"""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from targets.errors import SetupError

if TYPE_CHECKING:
    from firmware.kernel.program import Kernel
    from firmware.runtime.settings import RuntimeSettings
    from targets.runners.emulator.board import Board

# In the order in which the runners are listed to the user.
_RUNNER_MODULES = ("emulator.runner", "host", "micropython", "softplc.runner", "qemu")


@dataclass(frozen=True)
class FirmwareBuild:
    """A control algorithm made ready for one runner."""

    files: dict[str, bytes]
    """Sources and images, by file name."""
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    program: str | None = None
    """The file that this computer can execute, if there is one."""


class Builder(Protocol):
    """A function that builds our firmware."""

    def __call__(self, kernel: Kernel, settings: RuntimeSettings = ...) -> FirmwareBuild:
        """Build a kernel, and the code around it."""


@dataclass(frozen=True)
class Running:
    """Firmware that a runner has started."""

    url: str
    """`rtu:PORT` or `tcp://HOST:PORT`. It is empty where there is a `board`."""
    description: str
    """What runs, and what is emulated, in a sentence for the report."""
    exit_message: Callable[[], str]
    """Returns why the firmware's process has ended, or an empty string while it runs."""
    instructions_per_tick: float | None = None
    """Set where the step timer counts instructions, not time."""
    clock_hz: int | None = None
    """The CPU clock of the board that it stands for."""
    board: Board | None = None
    """The emulated board, which runs in this process and is its own serial line."""


@dataclass(frozen=True)
class Runner:
    """One way to build our firmware and to start it."""

    name: str
    """What the user gives as `--target`."""
    summary: str
    build: Builder
    start: Callable[[FirmwareBuild], AbstractContextManager[Running]]
    missing: Callable[[], str]
    """Returns what this computer lacks and how to install it, or an empty string."""
    image: str | None = None
    """The file of its build that a user may replace with one of their own."""
    base: int = 0
    """The address at which its register map starts."""
    keeps_time: bool = True
    """Whether its clock follows the wall clock, as the step timer and the watchdog need."""
    has_board_time: bool = False
    """Whether it runs in virtual time, in step with the plant."""


def all_runners() -> dict[str, Runner]:
    """Return every runner by name, whether or not this computer has its tools."""
    modules = (importlib.import_module(f"{__name__}.{name}") for name in _RUNNER_MODULES)
    return {runner.name: runner for module in modules for runner in module.runners()}


def find_runner(name: str) -> Runner:
    """Return the runner of this name, or raise a `SetupError` that lists the targets."""
    runners = all_runners()
    if name in runners:
        return runners[name]
    names = [*runners, "model"]
    similar = difflib.get_close_matches(name, names, n=1)
    hint = f" Did you mean {similar[0]}?" if similar else ""
    raise SetupError(f"no target is called {name!r}.{hint} Use {', '.join(names)}, rtu:PORT or tcp://HOST:PORT")
