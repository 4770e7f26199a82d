"""A `[[require]]` entry, in each of its four kinds."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, WithJsonSchema, field_validator, model_validator

from hil.catalog.section import Duration, NotNegative, Number, Section
from hil.core.durations import SECONDS, parse_duration
from hil.core.errors import KeyProblem

Limit = Annotated[Number, WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}]})]


class RequirementSection(Section):
    """What every kind has."""

    id: Annotated[str, Field(min_length=1)]
    """Its name. By default, its metric or its condition."""
    text: str = ""
    """A sentence for the report."""
    window: tuple[Duration, Duration] | None = None
    """The part of the scenario that is judged."""


class MetricLimitSection(RequirementSection):
    """A limit on a metric."""

    metric: str
    """Its name, from docs/metrics.md."""
    min: Limit | None = None
    """The least that it may be. For a metric in `_s` or `_ms`, any limit may be a duration."""
    max: Limit | None = None
    """The most that it may be."""
    above: Limit | None = None
    """What it must exceed."""
    below: Limit | None = None
    """What it must stay under."""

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
    """An expression over signals."""


class ResponseSection(RequirementSection):
    """A condition that must follow another."""

    when: str
    """It triggers each time that this becomes true."""
    then: str
    """What must follow."""
    within: Duration = 0.0
    """How soon it must become true."""
    lasting: Duration = Field(0.0, alias="for")
    """How long it must then stay true."""


class BaselineSection(RequirementSection):
    """An earlier trace that a signal must follow."""

    baseline: str
    """The `trace.csv` of an earlier run."""
    signal: str
    """A column of both traces."""
    tolerance: NotNegative = 0.0
    """In the signal's unit."""
    time_tolerance: Duration = 0.0
    """How much earlier or later it may be."""


# Each kind, by the keys that tell it from the others. The first of them is also its id, where none is given.
KINDS: dict[tuple[str, ...], type[RequirementSection]] = {
    ("metric",): MetricLimitSection,
    ("always",): AlwaysSection,
    ("when", "then"): ResponseSection,
    ("signal", "baseline"): BaselineSection,
}


def _of_its_kind(data: Any) -> RequirementSection:
    if not isinstance(data, dict):
        raise ValueError("must be a table")
    keys = next((keys for keys in KINDS if data.keys() & keys), ("metric",))
    return KINDS[keys].model_validate({"id": str(data.get(keys[0])) or keys[0], **data})


RequirementEntry = Annotated[RequirementSection, BeforeValidator(_of_its_kind)]
