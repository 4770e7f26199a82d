"""An entry of `[target.registers]`. Its keys tell which link it is for."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from hil.catalog.section import Count, Number, Section, as_list
from hil.core.errors import KeyProblem

# A Modbus register has 16 bits.
_LAST_BIT = 15


class Entry(Section):
    """Where and how a third party's device keeps one value: value = raw · scale + offset."""

    scale: Number = 1.0
    offset: Number = 0.0
    invalid: Annotated[
        tuple[Annotated[float, Field(strict=True)], ...],
        BeforeValidator(as_list, json_schema_input_type=float | list[float]),
    ] = ()
    """The raw codes by which the device says that it has no value."""

    @model_validator(mode="after")
    def _has_scale(self) -> Self:
        if not self.scale:
            raise KeyProblem("scale", "cannot be 0")
        return self


class ModbusEntry(Entry):
    """A value in one of the four Modbus tables."""

    address: Count
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
    bit: Annotated[Count, Field(le=_LAST_BIT)] | None = None
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"


# The key that marks each other kind of entry. An entry with none of them is for Modbus.
_KIND_BY_KEY: dict[str, type[Entry]] = {}


def _kind_of(keys: dict[str, Any]) -> type[Entry]:
    return next((kind for key, kind in _KIND_BY_KEY.items() if key in keys), ModbusEntry)


def _signal_entry(value: Any) -> Any:
    return _kind_of(value).model_validate(value) if isinstance(value, dict) else value


def count_entry(value: Any) -> Any:
    """Check the entry of a count. A Modbus address may stand alone, and its type may be left out."""
    keys = value if isinstance(value, dict) else {"address": value}
    if _kind_of(keys) is ModbusEntry:
        is_flag = "bit" in keys or keys.get("table") in ("coil", "discrete")
        keys = {"type": "bool" if is_flag else "uint16"} | keys
    return _signal_entry(keys)


SignalEntry = Annotated[SerializeAsAny[Entry], BeforeValidator(_signal_entry)]
"""The entry of a signal, for any link."""
CountEntry = Annotated[SerializeAsAny[Entry], BeforeValidator(count_entry)]
"""The entry of one of the rig's own whole numbers, such as a handshake's, for any link."""
