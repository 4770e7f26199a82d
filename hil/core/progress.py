"""How a run tells whoever watches what it is doing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.core.arrays import FloatArray
    from hil.core.case import Case
    from hil.core.record import Record
    from hil.core.result import Result
    from hil.core.rig import Rig
    from hil.core.signals import Tap


@dataclass(frozen=True)
class Status:
    """Where a run has got to."""

    stage: str
    ticks_done: int
    ticks_expected: int | None
    signals: dict[str, float]
    missed_deadlines: int
    retries: int | None
    """None where the device is the master, whose retries the rig cannot count."""
    discarded: int = 0
    reconnects: int = 0
    columns: Mapping[tuple[str, Tap], FloatArray] = field(default_factory=dict)
    """Every tick of the case so far. They are views of what the recorder holds, and not copies."""


class Progress:
    """Receives a run's news. This base class shows none of it."""

    def say(self, text: str) -> None:
        """Show a line that stays."""

    def show(self, status: Status) -> None:
        """Show the present status. It is called a few times a second."""

    def begin_case(self, rig: Rig, case: Case) -> None:
        """Learn which case is about to start."""

    def end_case(self, record: Record | None, result: Result) -> None:
        """Learn how a case ended. It has no record if its device never started."""
