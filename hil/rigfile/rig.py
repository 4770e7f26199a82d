"""A whole rig file, checked."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from hil.catalog.controllers import LawSection
from hil.catalog.plants import PlantSection
from hil.core.errors import KeyProblem, nearest
from hil.rigfile.base import (
    Count,
    Duration,
    Name,
    NotNegative,
    Number,
    Period,
    Positive,
    Range,
    Section,
    parse_duration,
    plugin_section,
)
from hil.rigfile.comparison import Comparison
from hil.rigfile.scenario import Fault, Scenario
from hil.rigfile.systems import Ratio
from hil.rigfile.target import TargetSection

FORMAT = 1
MAX_TICKS = 5_000_000
MAX_DELAY_TICKS = 100_000
SETPOINT = "setpoint"


class Signal(Section):
    range: Range
    unit: str = ""
    nominal: Number | None = None
    noise: NotNegative = 0.0
    resolution: NotNegative = 0.0
    tolerance: Positive | None = None
    safe: Number | None = None

    @model_validator(mode="after")
    def _within_range(self) -> Self:
        for key, value in (("nominal", self.nominal), ("safe", self.safe)):
            if value is not None and not self.range[0] <= value <= self.range[1]:
                raise KeyProblem(key, f"{value:g} lies outside the range [{self.range[0]:g}, {self.range[1]:g}]")
        if 0 < self.resolution < 1e-15 * self.span:
            raise KeyProblem("resolution", "is finer than a number can hold. Leave it out")
        return self

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    @property
    def rest(self) -> float:
        """The operating point: as given, else zero, else the middle of the range."""
        if self.nominal is not None:
            return self.nominal
        return 0.0 if self.range[0] <= 0 <= self.range[1] else sum(self.range) / 2


class Loop(Section):
    gain: Number = 1.0
    delay: Duration = 0.0


class MarginSettings(Section):
    amplitude: Positive | None = None
    """The most that the rig may add to the actuator."""
    max_ticks: Annotated[Count, Field(ge=100, le=MAX_TICKS)] = 300_000


class Requirement(Section):
    id: Annotated[str, Field(min_length=1)]
    text: str = ""
    metric: str
    min: Number | None = None
    max: Number | None = None
    above: Number | None = None
    below: Number | None = None
    window: tuple[Duration, Duration] | None = None

    @model_validator(mode="before")
    @classmethod
    def _named_for_its_metric(cls, data: Any) -> Any:
        return {"id": data["metric"], **data} if isinstance(data, dict) and "metric" in data else data

    @field_validator("min", "max", "above", "below", mode="before")
    @classmethod
    def _duration_limit(cls, value: Any, info: ValidationInfo) -> Any:
        metric = info.data.get("metric", "")
        if isinstance(value, str) and metric.endswith(("_s", "_ms")) and not metric.endswith("_per_s"):
            return parse_duration(value) * (1000 if metric.endswith("_ms") else 1)
        return value

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        lows = [limit for limit in (self.min, self.above) if limit is not None]
        highs = [limit for limit in (self.max, self.below) if limit is not None]
        if not lows and not highs:
            raise KeyProblem("min", "a requirement needs a limit: min, max, above or below")
        if lows and highs and max(lows) > min(highs):
            raise KeyProblem("min", "is above the upper limit, so nothing could pass")
        return self

    def holds(self, value: float) -> bool:
        return (
            (self.min is None or value >= self.min)
            and (self.max is None or value <= self.max)
            and (self.above is None or value > self.above)
            and (self.below is None or value < self.below)
        )

    @property
    def limit_text(self) -> str:
        limits = (("≥", self.min), (">", self.above), ("≤", self.max), ("<", self.below))
        return " and ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)


class Campaign(Section):
    box: dict[str, tuple[Any, Any]] = Field(default_factory=dict)
    """The lowest and highest value of each key that is uncertain, by its dotted path."""


@dataclass(frozen=True)
class Origin:
    source: str
    """The file's path as given, or the built-in name."""
    folder: Path
    """What paths in the file are relative to."""
    document: dict[str, Any]
    """The TOML, with every override applied."""


Law = Annotated[LawSection, BeforeValidator(lambda data: plugin_section("hil.catalog.controllers", "law", data))]


class Rig(Section):
    format: Count
    name: Annotated[str, Field(min_length=1, max_length=200)]
    description: str = ""
    sample_time: Period
    plant: Annotated[PlantSection, BeforeValidator(lambda data: plugin_section("hil.catalog.plants", "model", data))]
    model: Any = Field(default_factory=dict, validate_default=True)
    """What the design is told of the plant, as that plant's `Model`."""
    signals: dict[Name, Signal]
    controller: Law | None = None
    estimator: Law | None = None
    loop: Loop = Field(default_factory=Loop)
    target: TargetSection = Field(default_factory=TargetSection)
    scenario: Scenario
    margins: MarginSettings = Field(default_factory=MarginSettings)
    uncertainty: Ratio | None = None
    """The weight W: a bound on the plant's additive error."""
    fault: list[Fault] = Field(default_factory=list)
    require: list[Requirement] = Field(default_factory=list)
    campaign: Campaign = Field(default_factory=Campaign)
    compare: Comparison = Field(default_factory=Comparison)
    _origin: Origin = PrivateAttr()

    @field_validator("model")
    @classmethod
    def _plants_model(cls, data: Any, info: ValidationInfo) -> Any:
        return info.data["plant"].Model.model_validate(data) if "plant" in info.data else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ticks = self.scenario.duration / self.sample_time
        if not 2 <= round(ticks, 6) <= MAX_TICKS:
            raise KeyProblem("scenario.duration", f"is {ticks:.3g} ticks. The limit is 2 to {MAX_TICKS:,}")
        self.check_delay("loop.delay", self.loop.delay)
        for role, law in (("controller", self.controller), ("estimator", self.estimator)):
            if law and law.role != role:
                raise KeyProblem(f"{role}.law", f"{law.law} belongs under [{law.role}]")
        for number, fault in enumerate(self.fault):
            if self.tick_at(fault.at) >= self.ticks:
                raise KeyProblem(f"fault.{number}.at", "is after the scenario's last tick, so it would never happen")
        ids = [requirement.id for requirement in self.require]
        for number, requirement in enumerate(self.require):
            if requirement.id in ids[:number]:
                raise KeyProblem(f"require.{number}.id", f"{requirement.id!r} is used twice")
            start, end = map(self.tick_at, requirement.window or (0.0, self.scenario.duration))
            if not start + 2 <= end <= self.ticks:
                raise KeyProblem(f"require.{number}.window", "must cover two or more ticks, all within the scenario")
        return self

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def ticks(self) -> int:
        return self.tick_at(self.scenario.duration)

    @property
    def laws(self) -> tuple[LawSection, ...]:
        return tuple(law for law in (self.controller, self.estimator) if law)

    def written(self, requirements: Iterable[Requirement]) -> list[dict[str, Any]]:
        """Some of its requirements, as the file has them."""
        return [self.origin.document["require"][self.require.index(wanted)] for wanted in requirements]

    def tick_at(self, time_s: float) -> int:
        """The first tick at or after a time."""
        return math.ceil(round(time_s / self.sample_time, 6))

    def signal(self, name: str) -> Signal:
        if name not in self.signals:
            hint = f" {nearest(name, self.signals)}" if any(s.lower() == name.lower() for s in self.signals) else ""
            raise KeyProblem(f"signals.{name}", f"is missing. Give its range: {name} = {{ range = [LOW, HIGH] }}{hint}")
        return self.signals[name]

    def rest(self, name: str) -> float:
        """A signal's operating point, which is zero for one that `[signals]` leaves out."""
        return self.signals[name].rest if name in self.signals else 0.0

    def check_delay(self, key: str, delay_s: float) -> None:
        if delay_s > MAX_DELAY_TICKS * self.sample_time:
            raise KeyProblem(key, f"is {delay_s / self.sample_time:.3g} ticks. The limit is {MAX_DELAY_TICKS:,}")
