"""What happens during a run: waveforms, and faults."""

from __future__ import annotations

import itertools
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hil.core.errors import KeyProblem
from hil.rigfile.base import Duration, Name, NotNegative, Number, Period, Section


def _in_order(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if any(later[0] <= earlier[0] for earlier, later in itertools.pairwise(points)):
        raise ValueError("the times must rise")
    return points


Points = Annotated[list[tuple[Duration, Number]], AfterValidator(_in_order)]


class Sine(Section):
    amplitude: Number
    period: Period
    phase_deg: Number = 0.0


class Noise(Section):
    sigma: NotNegative
    hold: Duration = 0.0
    """Each draw lasts this long, which makes random steps."""
    correlation: Duration = 0.0
    """The time constant of a first-order filter. `sigma` is what comes out of it."""


class WaveformParts(Section):
    """Steps or ramps give the level, which is nominal until their first point. The others add to it."""

    steps: Points = Field(default_factory=list)
    ramps: Points = Field(default_factory=list)
    sine: Sine | None = None
    noise: Noise | None = None

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if self.steps and self.ramps:
            raise KeyProblem("ramps", "give steps or ramps, not both. A steep ramp is a step")
        return self


def _shorthand(value: Any) -> Any:
    if isinstance(value, int | float):
        return {"steps": [("0 s", value)]}
    return {"steps": value} if isinstance(value, list) else value


Waveform = Annotated[WaveformParts, BeforeValidator(_shorthand)]


class Scenario(Section):
    duration: Period
    setpoint: Waveform | None = None
    disturbance: Waveform | None = None
    """Adds to the plant's actuated input. The device is not told."""
    inputs: dict[Name, Waveform] = Field(default_factory=dict)


FaultKind = Literal[
    "stuck",
    "bias",
    "drift",
    "spike",
    "absent",
    "rate-limit",
    "link-delay",
    "link-drop",
    "link-corrupt",
    "link-split",
    "reset",
]
_KEYS: dict[str, tuple[set[str], set[str]]] = {
    # What each kind needs, and what else it may have.
    "stuck": ({"signal"}, {"value", "duration"}),
    "bias": ({"signal", "value"}, {"duration"}),
    "drift": ({"signal", "value"}, {"per", "duration"}),
    "spike": ({"signal", "value"}, {"probability", "duration"}),
    "absent": ({"signal"}, {"value", "duration"}),
    "rate-limit": ({"signal", "value"}, {"per", "duration"}),
    "link-delay": ({"delay"}, {"probability", "duration"}),
    "link-drop": (set(), {"probability", "duration"}),
    "link-corrupt": (set(), {"probability", "duration"}),
    "link-split": (set(), {"delay", "probability", "duration"}),
    "reset": (set(), set()),
}


class Fault(Section):
    kind: FaultKind
    at: Duration = 0.0
    duration: Period | None = None
    signal: Name | None = None
    value: Number | None = None
    per: Period = 1.0
    """The time in which a drift or a rate limit covers `value`."""
    delay: Annotated[Duration, Field(le=60)] = 0.016
    probability: Annotated[Number, Field(gt=0, le=1)] = 1.0

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        needed, allowed = _KEYS[self.kind]
        for key in sorted(needed - self.model_fields_set):
            raise KeyProblem(key, f"a {self.kind} fault needs it")
        for key in sorted(self.model_fields_set - needed - allowed - {"kind", "at"}):
            raise KeyProblem(key, f"means nothing for a {self.kind} fault")
        if self.kind == "rate-limit" and (self.value or 0) <= 0:
            raise KeyProblem("value", "a rate limit must be above 0")
        return self

    @property
    def label(self) -> str:
        return f"{self.signal} {self.kind}" if self.signal else self.kind
