"""An entry of `[target.registers]`. Its keys tell which link it is for."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SerializeAsAny, model_validator

from hil.catalog.section import Count, Number, Section, as_list
from hil.core.errors import KeyProblem
from targets.errors import SetupError
from targets.links.chip.points import Pin, PinKind, parse_pin
from targets.links.opcua.addresses import parse_node_id
from targets.links.s7.addresses import default_type, parse_location

# A Modbus register has 16 bits.
_LAST_BIT = 15


class Entry(Section):
    """Where and how a third party's device keeps one value: value = raw · scale + offset."""

    scale: Number = 1.0
    """The signal's unit for each raw count."""
    offset: Number = 0.0
    """The signal's value at a raw 0."""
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
    """Zero-based: 40001 in a manual is 0."""
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    """Which of the four."""
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
    """How its words are read."""
    bit: Annotated[Count, Field(le=_LAST_BIT)] | None = None
    """For a flag in a register, from 0, the least significant."""
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    """The bytes as they travel. A is the most significant."""


def _node_id(text: str) -> str:
    parse_node_id(text)
    return text


def _s7_address(text: str) -> str:
    parse_location(text)
    return text


class OpcUaEntry(Entry):
    """A variable of an OPC UA server, which knows its type."""

    node: Annotated[str, AfterValidator(_node_id)]
    """Its id, such as ns=2;s=Valve."""


class S7Entry(Entry):
    """A value in the memory of an S7 CPU."""

    address: Annotated[str, AfterValidator(_s7_address)]
    """As STEP 7 writes it, such as DB1.DBD0."""
    type: Literal["int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
    """How its bytes are read."""


class SymbolEntry(Entry):
    """A variable of an image on an emulated chip."""

    symbol: str
    """Its name in the ELF file."""
    type: Literal["int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
    """How its bytes are read."""


class PinEntry(Entry):
    """A pin of an emulated chip. It has one of the three keys."""

    adc: str | None = None
    """A converter and its channel, such as ADC1.3."""
    pwm: str | None = None
    """A timer and its channel, such as TIM3.1."""
    gpio: str | None = None
    """A pin, such as PA5."""

    @property
    def has_own_scale(self) -> bool:
        """Whether it states a scale or an offset, in place of the signal's range."""
        return bool(self.model_fields_set & {"scale", "offset"})

    def point(self, name: str) -> Pin:
        """Return the pin, with the scale and the offset as they are stated."""
        kind = next(kind for kind in PinKind if getattr(self, kind) is not None)
        return Pin(name, kind, getattr(self, kind), scale=self.scale, offset=self.offset, invalid=self.invalid)

    @model_validator(mode="after")
    def _names_one_pin(self) -> Self:
        kinds = [kind for kind in PinKind if getattr(self, kind) is not None]
        if len(kinds) != 1:
            raise ValueError("needs exactly one of adc, pwm and gpio")
        try:
            parse_pin(kinds[0], getattr(self, kinds[0]))
        except SetupError as error:
            raise KeyProblem(kinds[0].value, str(error)) from error
        return self


# The key that marks each other kind of entry. With none, it is for Modbus, or for S7 if its address is text.
_KIND_BY_KEY: dict[str, type[Entry]] = {"node": OpcUaEntry, "symbol": SymbolEntry, **dict.fromkeys(PinKind, PinEntry)}


def _kind_of(keys: dict[str, Any]) -> type[Entry]:
    if isinstance(keys.get("address"), str):
        return S7Entry
    return next((kind for key, kind in _KIND_BY_KEY.items() if key in keys), ModbusEntry)


def _signal_entry(value: Any) -> Any:
    return _kind_of(value).model_validate(value) if isinstance(value, dict) else value


def count_entry(value: Any) -> Any:
    """Check the entry of a count. An address may stand alone, and its type may be left out."""
    keys = value if isinstance(value, dict) else {"address": value}
    if _kind_of(keys) is ModbusEntry:
        is_flag = "bit" in keys or keys.get("table") in ("coil", "discrete")
        keys = {"type": "bool" if is_flag else "uint16"} | keys
    elif _kind_of(keys) is SymbolEntry:
        keys = {"type": "uint16"} | keys
    elif _kind_of(keys) is S7Entry:
        # A wrong address is reported under its key, below.
        with suppress(SetupError):
            keys = {"type": default_type(keys["address"])} | keys
    return _signal_entry(keys)


SignalEntry = Annotated[SerializeAsAny[Entry], BeforeValidator(_signal_entry)]
"""The entry of a signal, for any link."""
CountEntry = Annotated[SerializeAsAny[Entry], BeforeValidator(count_entry)]
"""The entry of one of the rig's own whole numbers, such as a handshake's, for any link."""
