"""How a run tells whoever watches what it is doing."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Status:
    stage: str
    done: int
    total: int | None
    signals: dict[str, float]
    missed: int
    retries: int


class Progress:
    """This one shows nothing."""

    def say(self, text: str) -> None:
        """A line that stays."""

    def show(self, status: Status) -> None:
        """A few times a second."""
