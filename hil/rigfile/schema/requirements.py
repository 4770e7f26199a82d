"""A `[[require]]` entry, in each of its four kinds."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from hil.catalog.section import Duration, NotNegative, Number, Section
from hil.core.durations import SECONDS, parse_duration
from hil.core.errors import KeyProblem


class RequirementSection(Section):
    """What every kind has."""

    id: Annotated[str, Field(min_length=1)]
    text: str = ""
    window: tuple[Duration, Duration] | None = None


class MetricLimitSection(RequirementSection):
    """A limit on a metric."""

    metric: str
    min: Number | None = None
    max: Number | None = None
    above: Number | None = None
    below: Number | None = None

    @field_validator("min", "max", "above", "below", mode="before")
    @classmethod
    def _in_the_metrics_unit(cls, value: Any, info: ValidationInfo) -> Any:
        metric = info.data.get("metric", "")
        unit = metric.rpartition("_")[2]
        if isinstance(value, str) and unit in ("s", "ms") and not metric.endswith("_per_s"):
            return parse_duration(value) * round(1 / SECONDS[unit])
        return value

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        lower_limits = [limit for limit in (self.min, self.above) if limit is not None]
        upper_limits = [limit for limit in (self.max, self.below) if limit is not None]
        if not lower_limits and not upper_limits:
            raise KeyProblem("min", "a requirement needs a limit: min, max, above or below")
        if lower_limits and upper_limits and max(lower_limits) > min(upper_limits):
            raise KeyProblem("min", "is above the upper limit, so nothing could pass")
        return self


class AlwaysSection(RequirementSection):
    """A condition that must hold at every tick."""

    always: str


class ResponseSection(RequirementSection):
    """A condition that must follow another."""

    when: str
    then: str
    within: Duration = 0.0
    lasting: Duration = Field(0.0, alias="for")


class BaselineSection(RequirementSection):
    """An earlier trace that a signal must follow."""

    baseline: str
    signal: str
    tolerance: NotNegative = 0.0
    time_tolerance: Duration = 0.0


# Each kind, by the keys that tell it from the others. The first of them is also its id, where none is given.
_KINDS: dict[tuple[str, ...], type[RequirementSection]] = {
    ("metric",): MetricLimitSection,
    ("always",): AlwaysSection,
    ("when", "then"): ResponseSection,
    ("signal", "baseline"): BaselineSection,
}


def _of_its_kind(data: Any) -> RequirementSection:
    if not isinstance(data, dict):
        raise ValueError("must be a table")
    keys = next((keys for keys in _KINDS if data.keys() & keys), ("metric",))
    return _KINDS[keys].model_validate({"id": str(data.get(keys[0])) or keys[0], **data})


RequirementEntry = Annotated[RequirementSection, BeforeValidator(_of_its_kind)]
