"""The `[target]` table."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hil.core.errors import KeyProblem
from hil.rigfile.base import Count, Duration, Name, Number, Period, Section


class Place(Section):
    address: Count
    table: Literal["holding", "input"] = "holding"


class RegisterEntry(Place):
    type: Literal["int16", "uint16", "int32", "uint32", "float32"]
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    scale: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="after")
    def _has_scale(self) -> Self:
        if not self.scale:
            raise KeyProblem("scale", "cannot be 0")
        return self


def _address_alone(value: Any) -> Any:
    return value if isinstance(value, dict) else {"address": value}


class Handshake(Section):
    request: Count
    done: Annotated[Place, BeforeValidator(_address_alone)]


class Reset(Section):
    address: Count
    value: Annotated[Count, Field(le=0xFFFF)] = 1


class TargetSection(Section):
    device: str = "stm32f4"
    deadline: Period | None = None
    timeout: Annotated[Period, Field(le=600)] = 1.0
    retries: Annotated[Count, Field(le=20)] = 2
    boot: Annotated[Duration, Field(le=600)] = 5.0
    unit: Annotated[Count, Field(le=255)] = 1
    max_registers: Annotated[Count, Field(ge=2, le=125)] = 120
    image: str | None = None
    clock: Literal["rig", "device"] = "rig"
    watchdog: Annotated[Duration, Field(le=86400)] = 0.0
    handshake: Handshake | None = None
    reset: Reset | None = None
    registers: dict[Name, RegisterEntry] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _ours_or_theirs(self) -> Self:
        misplaced = ("image", "clock", "watchdog") if self.registers else ("handshake", "reset")
        for key in sorted(self.model_fields_set.intersection(misplaced)):
            cause = "is for our own firmware, not for" if self.registers else "is only for"
            raise KeyProblem(key, f"{cause} a device described by [target.registers]")
        return self
