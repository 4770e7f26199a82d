"""How a run tells whoever watches what it is doing."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Status:
    """Where a run has got to."""

    stage: str
    ticks_done: int
    ticks_expected: int | None
    signals: dict[str, float]
    missed_deadlines: int
    retries: int


class Progress:
    """Receives a run's news. This base class shows none of it."""

    def say(self, text: str) -> None:
        """Show a line that stays."""

    def show(self, status: Status) -> None:
        """Show the present status. It is called a few times a second."""
