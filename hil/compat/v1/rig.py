"""The parts of a rig file that judging reads, with their defaults. Other tables and keys are ignored."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hil.compat.v1.durations import SECONDS_PER_UNIT, parse_duration

# A scenario, or a requirement's window, has at least this many ticks.
FEWEST_TICKS = 2
# A time is rounded to this many decimals of a tick, so that float error cannot move it to the next tick.
TICK_DECIMALS = 6

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
"""Written with a unit, and held in seconds."""


class Section(BaseModel):
    """A table of a rig file."""

    model_config = ConfigDict(frozen=True, protected_namespaces=())


class Signal(Section):
    """An entry of `[signals]`."""

    range: tuple[Number, Number]
    nominal: Number | None = None
    tolerance: Annotated[Number, Field(gt=0)] | None = None

    @property
    def span(self) -> float:
        """The width of the range."""
        return self.range[1] - self.range[0]

    @property
    def operating_point(self) -> float:
        """The nominal value as given, else zero, else the middle of the range."""
        if self.nominal is not None:
            return self.nominal
        return 0.0 if self.range[0] <= 0 <= self.range[1] else sum(self.range) / 2


class Requirement(Section):
    """An entry of `[[require]]`. A key that is unknown may be a misspelt limit, so it is refused."""

    model_config = ConfigDict(extra="forbid")

    id: str
    text: str = ""
    metric: str
    min: Number | None = None
    max: Number | None = None
    above: Number | None = None
    below: Number | None = None
    window: tuple[Duration, Duration] | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_id(cls, data: Any) -> Any:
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
        if not self.limit_text:
            raise ValueError("a requirement needs a limit: min, max, above or below")
        return self

    def holds(self, value: float) -> bool:
        """Tell whether a value is within every limit."""
        return (
            (self.min is None or value >= self.min)
            and (self.max is None or value <= self.max)
            and (self.above is None or value > self.above)
            and (self.below is None or value < self.below)
        )

    @property
    def limit_text(self) -> str:
        """The limits, as in "≥ 6 and ≤ 9"."""
        limits = {"≥": self.min, ">": self.above, "≤": self.max, "<": self.below}
        return " and ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None)


class Waveform(Section):
    """A stimulus. Only the times of its steps matter here."""

    steps: tuple[tuple[Duration, Number], ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        if isinstance(data, int | float):
            return {"steps": [("0 s", data)]}
        return {"steps": data} if isinstance(data, list) else data


class Scenario(Section):
    """The `[scenario]` table."""

    duration: Duration
    setpoint: Waveform = Waveform()
    disturbance: Waveform = Waveform()
    inputs: dict[str, Waveform] = Field(default_factory=dict)


class UncertaintyWeight(Section):
    """The `[uncertainty]` table: num(s) / den(s), highest power first, with s in radians per `time_unit`."""

    num: list[Number]
    den: list[Number]
    time_unit: Literal["s", "min", "h"] = "s"

    def response(self, omega_rad_s: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Evaluate the weight at these frequencies."""
        numerator = np.polyval(self._in_seconds(self.num), 1j * omega_rad_s)
        denominator = np.polyval(self._in_seconds(self.den), 1j * omega_rad_s)
        return np.asarray(numerator / denominator)

    def _in_seconds(self, terms: list[float]) -> list[float]:
        scaled = [term * SECONDS_PER_UNIT[self.time_unit] ** power for power, term in enumerate(reversed(terms))]
        return scaled[::-1]


class Plant(Section):
    """The `[plant]` table."""

    model: str


class Algorithm(Section):
    """The `[controller]` or `[estimator]` table."""

    law: str
    dry_below: Number = 0.1
    """For "drying-ekf": the moisture, in kg/kg, below which a chip is dry."""


class Campaign(Section):
    """The `[campaign]` table."""

    box: dict[str, tuple[Any, Any]] = Field(default_factory=dict)


class Rig(Section):
    """A rig file."""

    format: Literal[1]
    name: str
    description: str = ""
    sample_time: Annotated[Duration, Field(gt=0)]
    plant: Plant
    signals: dict[str, Signal]
    controller: Algorithm | None = None
    estimator: Algorithm | None = None
    scenario: Scenario
    uncertainty: UncertaintyWeight | None = None
    fault: list[dict[str, Any]] = Field(default_factory=list)
    """Each as the file has it."""
    require: list[Requirement] = Field(default_factory=list)
    campaign: Campaign = Campaign()

    @model_validator(mode="after")
    def _requirements_fit(self) -> Self:
        if len({requirement.id for requirement in self.require}) < len(self.require):
            raise ValueError("two requirements have one id")
        for requirement in self.require:
            window = self.window_ticks(requirement)
            if not window.start + FEWEST_TICKS <= window.stop <= self.ticks:
                raise ValueError(f"{requirement.id} must cover two or more ticks, all within the scenario")
        return self

    @property
    def ticks(self) -> int:
        """The length of the scenario."""
        return self.tick_at(self.scenario.duration)

    def tick_at(self, time_s: float) -> int:
        """Find the first tick at or after a time."""
        return math.ceil(round(time_s / self.sample_time, TICK_DECIMALS))

    def window_ticks(self, requirement: Requirement) -> slice:
        """Give the ticks of a requirement's window, or of the whole scenario if it has none."""
        start_s, end_s = requirement.window or (0.0, self.scenario.duration)
        return slice(self.tick_at(start_s), self.tick_at(end_s))


def read_rig(document: dict[str, Any], overrides: Mapping[str, Any]) -> Rig:
    """Read a parsed rig file, with some dotted keys set to other values. Raises `ValueError` if it is wrong."""
    document = copy.deepcopy(document)
    for key, value in overrides.items():
        _override(document, key, value)
    try:
        return Rig.model_validate(document)
    except ValidationError as error:
        raise ValueError(first_problem(error)) from error


def first_problem(error: ValidationError) -> str:
    """Word the first of pydantic's complaints as the key and its cause."""
    first = error.errors()[0]
    key = ".".join(map(str, first["loc"]))
    return f"{key}: {first['msg']}" if key else first["msg"]


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    holder: Any = document
    *path, last = key.split(".")
    for part in path:
        holder = holder.setdefault(part, {}) if isinstance(holder, dict) else holder[_position(holder, part)]
    holder[last if isinstance(holder, dict) else _position(holder, last)] = value


def _position(items: list[Any], part: str) -> int:
    """Find an item of a list by its id, or else by its position from 0."""
    for position, item in enumerate(items):
        if isinstance(item, dict) and item.get("id") == part:
            return position
    return int(part)
