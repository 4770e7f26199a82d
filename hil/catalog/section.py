"""What every table of a rig file is made of."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from hil.core.durations import parse_duration
from hil.core.errors import KeyProblem, nearest

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")

# Squares and products of numbers up to this size stay finite.
LARGEST_NUMBER = 1e30

# A dead time is a queue with a place for each tick.
MAX_DELAY_TICKS = 100_000


def as_list(value: Any) -> Any:
    """Take one value for a list of one."""
    return value if isinstance(value, list) else [value]


def check_delay(key: str, delay_s: float, sample_time_s: float) -> None:
    """Raise `KeyProblem` if a dead time is too many ticks long."""
    if delay_s > MAX_DELAY_TICKS * sample_time_s:
        raise KeyProblem(key, f"is {delay_s / sample_time_s:,.12g} ticks. The limit is {MAX_DELAY_TICKS:,}")


def _checked_name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError(f"{text!r} cannot be a name. Use up to 40 letters, digits and _, starting with a letter")
    return text


def _checked_range(pair: tuple[float, float]) -> tuple[float, float]:
    low, high = pair
    if low >= high:
        raise ValueError(f"[{low:g}, {high:g}] must run from low to high")
    return pair


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=0)]
Flag = Annotated[bool, Field(strict=True)]
_DURATION_SCHEMA = {"type": "string", "format": "duration-with-unit", "examples": ["2 s", "10 min"]}
Duration = Annotated[float, BeforeValidator(parse_duration), WithJsonSchema(_DURATION_SCHEMA)]
"""Written with a unit, and held in seconds."""
Period = Annotated[Duration, Field(gt=0)]
Durations = Annotated[list[Duration], BeforeValidator(as_list, json_schema_input_type=Duration | list[Duration])]
"""One duration, or a list."""
Name = Annotated[str, AfterValidator(_checked_name)]
Names = Annotated[list[Name], BeforeValidator(as_list, json_schema_input_type=str | list[str])]
"""One name, or a list."""
Range = Annotated[tuple[Number, Number], AfterValidator(_checked_range)]


class Section(BaseModel):
    """A table of a rig file. A validator raises `KeyProblem` to blame one of its keys."""

    model_config = ConfigDict(frozen=True, protected_namespaces=(), defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise KeyProblem(str(key), f"unknown key. {nearest(str(key), known)}")
        return data
