"""The four kinds of requirement."""

from __future__ import annotations

from dataclasses import dataclass

from hil.core.expression import Condition, SignalValue


@dataclass(frozen=True, kw_only=True)
class _Requirement:
    id: str
    text: str = ""
    """A sentence for the report."""
    window_s: tuple[float, float] | None = None
    """The part of the scenario that is judged. None is all of it."""
    key: str = "require"
    """Where the rig file states it, for error messages."""


@dataclass(frozen=True, kw_only=True)
class MetricLimit(_Requirement):
    """A metric must keep within limits. `above` and `below` are strict."""

    metric: str
    min: float | None = None
    max: float | None = None
    above: float | None = None
    below: float | None = None

    def holds(self, value: float) -> bool:
        """Tell whether a value keeps within every limit."""
        high_enough = (self.min is None or value >= self.min) and (self.above is None or value > self.above)
        return high_enough and self.is_low_enough(value)

    def is_low_enough(self, value: float) -> bool:
        """Tell whether a value keeps within the upper limits."""
        return (self.max is None or value <= self.max) and (self.below is None or value < self.below)

    @property
    def limit_text(self) -> str:
        """The limits, as in "≥ 6 and < 20"."""
        limits = {"≥": self.min, ">": self.above, "≤": self.max, "<": self.below}
        return " and ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None)


@dataclass(frozen=True, kw_only=True)
class Always(_Requirement):
    """A condition must hold at every tick."""

    condition: Condition


@dataclass(frozen=True, kw_only=True)
class Response(_Requirement):
    """Each time that `when` becomes true, `then` must follow within a time, and last for a time."""

    when: Condition
    then: Condition
    within_s: float = 0.0
    for_s: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Baseline(_Requirement):
    """A signal must follow an earlier trace, within tolerances in value and in time."""

    signal: SignalValue
    path: str
    """Of the earlier trace, relative to the rig file."""
    tolerance: float
    time_tolerance_s: float = 0.0


Requirement = MetricLimit | Always | Response | Baseline
