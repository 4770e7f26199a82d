"""A metric's value, and how far it can be relied on."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Measurement:
    """One metric. Infinity is a value like any other: an error that never settles, or a margin with no bound."""

    value: float | None = None
    uncertainty: float | None = None
    untested: str = ""
    """Why nothing can pass on it. Its value, if it has one, is then the least that the true one can be."""
    failure: str = ""
    """Why every requirement on it fails, whatever its value."""
    note: str = ""
    """What a reader must know beside the value."""

    @property
    def reported(self) -> float | None:
        """The value for `result.json`, which holds no mere bound."""
        return None if self.untested else self.value


Measurements = dict[str, Measurement]
