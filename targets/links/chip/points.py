"""Where a value lies in an emulated chip: in a variable, or on a pin."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

from targets.errors import SetupError
from targets.links.number_types import NUMBER_TYPES
from targets.links.point import Point

if TYPE_CHECKING:
    from targets.runners.emulator.chip_model import ChipModel
    from targets.runners.emulator.program import Program

_SYMBOL = re.compile(r"(?P<name>[A-Za-z_][\w.$]*)(\[(?P<index>[0-9]{1,9})\]|\s*\+\s*(?P<bytes>[0-9]{1,9}))?")

# From the STM32F405's data sheet: how many channels reach a pin.
_ADC_CHANNELS = 16
_PINS_PER_PORT = 16
_TIMER_CHANNELS = {1: 4, 2: 4, 3: 4, 4: 4, 5: 4, 8: 4, 9: 2, 10: 1, 11: 1, 12: 2, 13: 1, 14: 1}


class PinKind(StrEnum):
    """What a pin does. Each is also the key of its entry in the rig file."""

    ADC = "adc"
    PWM = "pwm"
    GPIO = "gpio"

    @property
    def full_scale(self) -> int:
        """The largest raw value: counts, per cent of duty, or a high level."""
        return {PinKind.ADC: 4095, PinKind.PWM: 100, PinKind.GPIO: 1}[self]


class Channel(NamedTuple):
    """One input or output of a peripheral."""

    peripheral: str
    number: int


@dataclass(frozen=True)
class Variable(Point):
    """A global variable of the firmware, an element of an array, or some bytes into a structure."""

    symbol: str
    type: str

    @property
    def struct_format(self) -> str:
        """How it is packed. A C `bool` is one byte."""
        return "<B" if self.type == "bool" else "<" + NUMBER_TYPES[self.type].layout.format[-1]

    @property
    def size(self) -> int:
        """Its size in bytes."""
        return 1 if self.type == "bool" else NUMBER_TYPES[self.type].layout.size

    def address_in(self, program: Program, model: ChipModel) -> int:
        """Return its address, or raise `SetupError` if the image has no such variable."""
        parts = _SYMBOL.fullmatch(self.symbol)
        if parts is None:
            raise SetupError(f"{self.symbol!r} is not NAME, NAME[INDEX] or NAME+BYTES")
        name = parts["name"]
        symbol = program.symbols.get(name)
        if symbol is None or symbol.is_function:
            raise SetupError(_why_not_a_variable(name, program))
        offset = int(parts["index"] or 0) * self.size + int(parts["bytes"] or 0)
        if offset + self.size > symbol.size or (name == self.symbol and self.size != symbol.size):
            raise SetupError(
                f"{name} has {symbol.size} bytes in the image, and {self.symbol} as {self.type} does not match that. "
                f"Correct the type, or name a part as {name}[INDEX] or {name}+BYTES"
            )
        address = symbol.address + offset
        if not any(memory.holds(address, self.size) for memory in (model.ram, model.core_coupled_ram)):
            raise SetupError(f"{name} is not in RAM. Declare it `volatile`, and not `const`")
        return address


@dataclass(frozen=True)
class Pin(Point):
    """An analogue input, a PWM output, or a digital pin."""

    kind: PinKind
    place: str
    """As the rig file has it: "ADC1.3", "TIM3.1" or "PA5"."""
    nominal: float = 0.0
    """What an input carries while the chip starts."""
    is_output: bool = False

    @property
    def writable(self) -> bool:
        """Whether the rig drives it."""
        return not self.is_output

    @property
    def channel(self) -> Channel:
        """Its peripheral, and its number there."""
        return parse_pin(self.kind, self.place)


def parse_pin(kind: PinKind, text: str) -> Channel:
    """Read the place of a pin, or raise `SetupError` if the STM32F4 has none such."""
    if kind is PinKind.ADC:
        parts = re.fullmatch(r"(ADC[123])\.([0-9]{1,2})", text)
        if parts and int(parts[2]) < _ADC_CHANNELS:
            return Channel(parts[1], int(parts[2]))
        raise SetupError(f'{text!r} is no analogue input. Write ADC1 to ADC3 and a channel from 0 to 15, as "ADC1.3"')
    if kind is PinKind.PWM:
        parts = re.fullmatch(r"TIM([0-9]{1,2})\.([1-4])", text)
        if parts and int(parts[2]) <= _TIMER_CHANNELS.get(int(parts[1]), 0):
            return Channel(f"TIM{int(parts[1])}", int(parts[2]))
        raise SetupError(f'{text!r} is no PWM output. Write a timer and one of its channels, as "TIM3.1"')
    parts = re.fullmatch(r"P([A-I])([0-9]{1,2})", text)
    if parts and int(parts[2]) < _PINS_PER_PORT:
        return Channel(f"GPIO{parts[1]}", int(parts[2]))
    raise SetupError(f'{text!r} is no pin. Write a port from PA to PI and a pin from 0 to 15, as "PA5"')


def _why_not_a_variable(name: str, program: Program) -> str:
    if name in program.symbols:
        return f"{name} is a function, and not a variable"
    if any(symbol.name == name for symbol in program.all_symbols):
        return f"several files have a static {name}. Rename one, or make it global"
    variables = [symbol.name for symbol in program.symbols.values() if not symbol.is_function]
    similar = difflib.get_close_matches(name, variables, n=1)
    hint = (
        f"Did you mean {similar[0]}?" if similar else "Declare it global and `volatile`, so that the compiler keeps it"
    )
    return f"the image has no symbol {name}. {hint}"
