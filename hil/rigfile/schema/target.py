"""The `[target]` table."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hil.catalog.section import Count, Duration, Name, Number, Period, Section
from hil.core.errors import KeyProblem

# A longer wait would look like a hang.
_LONGEST_WAIT_S = 600
_MOST_RETRIES = 20
_LONGEST_WATCHDOG_S = 86400

# These are the Modbus protocol's own limits.
_LARGEST_UNIT = 255
_MOST_REGISTERS_READ = 125
_LARGEST_WORD = 0xFFFF
_LAST_BIT = 15


class Place(Section):
    """The address of one register."""

    address: Count
    table: Literal["holding", "input"] = "holding"


class RegisterEntry(Section):
    """Where and how a third party's device keeps one signal."""

    address: Count
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "bool"]
    bit: Annotated[Count, Field(le=_LAST_BIT)] | None = None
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
    """The two counters by which a device takes one step for each request."""

    request: Count
    done: Annotated[Place, BeforeValidator(_address_alone)]


class Reset(Section):
    """What to write where, to put the device back in its initial state."""

    address: Count
    value: Annotated[Count, Field(le=_LARGEST_WORD)] = 1


class TargetSection(Section):
    """The device under test, and the link to it."""

    device: str = "stm32f4"
    deadline: Period | None = None
    timeout: Annotated[Period, Field(le=_LONGEST_WAIT_S)] = 1.0
    retries: Annotated[Count, Field(le=_MOST_RETRIES)] = 2
    boot: Annotated[Duration, Field(le=_LONGEST_WAIT_S)] = 5.0
    unit: Annotated[Count, Field(le=_LARGEST_UNIT)] = 1
    max_registers: Annotated[Count, Field(ge=2, le=_MOST_REGISTERS_READ)] = 120
    image: str | None = None
    clock: Literal["rig", "device"] = "rig"
    watchdog: Annotated[Duration, Field(le=_LONGEST_WATCHDOG_S)] = 0.0
    handshake: Handshake | None = None
    reset: Reset | None = None
    registers: dict[Name, RegisterEntry] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_ours_or_theirs(self) -> Self:
        other_kinds_keys = ("image", "clock", "watchdog") if self.registers else ("handshake", "reset")
        if misplaced := self.model_fields_set.intersection(other_kinds_keys):
            cause = "is for our own firmware, not for" if self.registers else "is only for"
            raise KeyProblem(min(misplaced), f"{cause} a device described by [target.registers]")
        return self
