"""A `[[fault]]` entry."""

from __future__ import annotations

from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from hil.catalog.section import Duration, Name, Number, Period, Section
from hil.core.case import FaultKind
from hil.core.errors import KeyProblem

# A USB serial adapter holds bytes back for this long by default.
_USB_LATENCY_S = 0.016

# The rig sleeps through a delay, so a longer one would look like a hang.
_LONGEST_DELAY_S = 60


class _Keys(NamedTuple):
    needed: set[str]
    optional: set[str]


_KEYS = {
    FaultKind.STUCK: _Keys({"signal"}, {"value", "duration"}),
    FaultKind.BIAS: _Keys({"signal", "value"}, {"duration"}),
    FaultKind.DRIFT: _Keys({"signal", "value"}, {"per", "duration"}),
    FaultKind.SPIKE: _Keys({"signal", "value"}, {"probability", "duration"}),
    FaultKind.ABSENT: _Keys({"signal"}, {"value", "duration"}),
    FaultKind.RATE_LIMIT: _Keys({"signal", "value"}, {"per", "duration"}),
    FaultKind.LINK_DELAY: _Keys({"delay"}, {"probability", "duration"}),
    FaultKind.LINK_DROP: _Keys(set(), {"probability", "duration"}),
    FaultKind.LINK_CORRUPT: _Keys(set(), {"probability", "duration"}),
    FaultKind.LINK_SPLIT: _Keys(set(), {"delay", "probability", "duration"}),
    FaultKind.RESET: _Keys(set(), set()),
}


class FaultSection(Section):
    """One scheduled fault."""

    kind: FaultKind
    """What it does."""
    at: Duration = 0.0
    """When it starts."""
    duration: Period | None = None
    """By default it lasts to the scenario's end."""
    signal: Name | None = None
    """The sensor or actuator that it acts on."""
    value: Number | None = None
    """Its size, or the value that the signal takes."""
    per: Period = 1.0
    """The time in which a drift or a rate limit covers `value`."""
    delay: Annotated[Duration, Field(le=_LONGEST_DELAY_S)] = _USB_LATENCY_S
    """How long a frame is held back."""
    probability: Annotated[Number, Field(gt=0, le=1)] = 1.0
    """The chance that it strikes each tick or request."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        needed, optional = _KEYS[self.kind]
        if missing := needed - self.model_fields_set:
            raise KeyProblem(min(missing), f"a {self.kind} fault needs it")
        if needless := self.model_fields_set - needed - optional - {"kind", "at"}:
            raise KeyProblem(min(needless), f"means nothing for a {self.kind} fault")
        if self.kind is FaultKind.RATE_LIMIT and (self.value or 0) <= 0:
            raise KeyProblem("value", "a rate limit must be above 0")
        return self
