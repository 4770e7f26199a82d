"""The `[signals]`, `[loop]` and `[loops]` tables."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hil.catalog.index import law_section
from hil.catalog.law import LawSection
from hil.catalog.section import Duration, Name, NotNegative, Number, Positive, Range, Section
from hil.core.errors import KeyProblem, nearest
from hil.core.signals import Boolean, Enumeration, Real, Signal, Source
from hil.rigfile.schema.scenario import Level

# A double holds about this fraction of a range.
_FINEST_RESOLUTION = 1e-15

# A code must be exact in a float32 register.
_LARGEST_CODE = 2**24
_MOST_LABELS = 256

Code = Annotated[int, Field(strict=True, ge=-_LARGEST_CODE, le=_LARGEST_CODE)]
LawEntry = Annotated[LawSection, BeforeValidator(law_section)]


def code_of(level: float | bool | str, kind: Real | Boolean | Enumeration, key: str) -> float:
    """Return the number that a level stands for. Raise `KeyProblem` if a signal of this type cannot take it."""
    if isinstance(kind, Enumeration):
        if isinstance(level, str) and level in kind.labels:
            return float(kind.labels[level])
        if isinstance(level, float) and level in kind.labels.values():
            return level
        hint = f"{nearest(str(level), kind.labels)} The labels are {', '.join(kind.labels)}"
        raise KeyProblem(key, f"{level!r} is an unknown label. {hint}")
    if isinstance(kind, Boolean):
        if level not in (False, True):
            raise KeyProblem(key, f"a flag is true or false, not {level!r}")
    elif not isinstance(level, float):
        raise KeyProblem(key, f"should be a number, not {level!r}. Only a signal with `labels` takes a label")
    return float(level)


class SignalSection(Section):
    """One entry of `[signals]`."""

    range: Range | None = None
    """An actuator's limits or a sensor's span. Fixed-point scales follow from it."""
    type: Literal["real", "bool"] = "real"
    """A `bool` is a flag, and needs no range."""
    labels: Annotated[dict[str, Code], Field(min_length=1, max_length=_MOST_LABELS)] | None = None
    """The code of each label, which makes it an enumeration."""
    source: Source | None = None
    """Who writes it. Leave it out where the plant or a loop settles that."""
    unit: str = ""
    """For plots."""
    nominal: Level | None = None
    """Its value at the operating point. By default 0, or the middle of a range that excludes 0."""
    safe: Level | None = None
    """Where it goes when control stops, and what the rig writes as it exits."""
    noise: NotNegative = 0.0
    """The standard deviation of its sensor's noise."""
    resolution: NotNegative = 0.0
    """Its sensor's step."""
    tolerance: Positive | None = None
    """The deviation that the process can bear: the band for settling, and the largest allowed cycle."""

    @model_validator(mode="after")
    def _fits_its_type(self) -> Self:
        if self.labels and self.type == "bool":
            raise KeyProblem("labels", "a flag has none. Leave out `type` or `labels`")
        if self.labels and len(set(self.labels.values())) < len(self.labels):
            raise KeyProblem("labels", "two labels have the same code. Give each its own")
        if self.labels or self.type == "bool":
            if needless := self.model_fields_set & {"noise", "resolution"}:
                raise KeyProblem(min(needless), "means nothing for a flag or an enumeration")
        elif self.range is None:
            raise KeyProblem("range", 'is missing. Give range = [LOW, HIGH], or type = "bool", or labels')
        signal = self.signal("")
        for key, value in (("nominal", signal.nominal), ("safe", signal.safe)):
            if value is not None and signal.headroom(value) < 0:
                raise KeyProblem(key, f"{value:g} lies outside the range [{signal.low:g}, {signal.high:g}]")
        if 0 < self.resolution < _FINEST_RESOLUTION * signal.span:
            raise KeyProblem("resolution", "is finer than a number can hold. Leave it out")
        return self

    def signal(self, name: str) -> Signal:
        """Return the signal that it describes. Its source is the test, until the rest of the file says otherwise."""
        kind = self._type()
        nominal = _default_nominal(kind) if self.nominal is None else code_of(self.nominal, kind, "nominal")
        safe = None if self.safe is None else code_of(self.safe, kind, "safe")
        source = self.source or Source.TEST
        return Signal(name, kind, source, nominal, safe, self.unit, self.noise, self.resolution, self.tolerance)

    def _type(self) -> Real | Boolean | Enumeration:
        if self.labels:
            return Enumeration(self.labels)
        return Boolean() if self.type == "bool" else Real(*(self.range or ()))


def _default_nominal(kind: Real | Boolean | Enumeration) -> float:
    """Zero, or else the first label or the middle of the range."""
    if isinstance(kind, Enumeration):
        return 0.0 if 0 in kind.labels.values() else float(next(iter(kind.labels.values())))
    return 0.0 if kind.low <= 0 <= kind.high else (kind.low + kind.high) / 2


class GainAndDelaySection(Section):
    """A gain and a delay of which the design knows nothing. As `[loop]`, they act at every actuator."""

    gain: Number = 1.0
    """It multiplies the deviation from the nominal value."""
    delay: Duration = 0.0
    """A true delay, which may be a fraction of a tick."""

    @property
    def changes_anything(self) -> bool:
        """Whether it differs from a plain wire."""
        return self.gain != 1 or self.delay != 0


class LoopSection(GainAndDelaySection):
    """One entry of `[loops]`."""

    process_value: str
    """An output of the plant, or NAME_estimate for the device's estimate of one."""
    setpoint: Name | None = None
    """Leave it out if it stays inside a third party's device."""
    output: Name | None = None
    """An input of the plant, or another loop's set point."""
    controller: LawEntry | None = None
    """It makes the loop our firmware."""
