"""What a rig file builds into the code around the kernel. None of it is part of the firmware's identity."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from firmware.kernel.program import Kernel, Variable, to_words

Parity = Literal["none", "even", "odd"]

# A start bit, 8 data bits and a stop bit.
_BITS_WITHOUT_PARITY = 10

# The serial line specification separates frames by 3.5 characters of 11 bits, and by no less than 1750 µs.
_FRAME_GAP_BITS = 3.5 * 11
_SHORTEST_FRAME_GAP_US = 1750


@dataclass(frozen=True)
class SerialLine:
    """How the device is attached to its Modbus RTU line. A character has 8 data bits and 1 stop bit."""

    unit: int = 1
    baud: int = 115200
    parity: Parity = "none"
    direction_pins: Mapping[str, str] = field(default_factory=dict)
    """The pin that is high while the device sends, by the target's name. The empty name stands for any target."""

    @property
    def character_s(self) -> float:
        """The time of one byte on the line."""
        return (_BITS_WITHOUT_PARITY + (self.parity != "none")) / self.baud

    @property
    def frame_gap_us(self) -> int:
        """t3.5: the silence between frames."""
        return max(math.ceil(1e6 * _FRAME_GAP_BITS / self.baud), _SHORTEST_FRAME_GAP_US)

    def direction_pin(self, target: str) -> str | None:
        """Return the pin that drives an RS-485 transceiver on this target, if there is one."""
        return self.direction_pins.get(target, self.direction_pins.get(""))


@dataclass(frozen=True)
class RuntimeSettings:
    """What the device does before, and without, being told."""

    power_up_inputs: Mapping[str, float] = field(default_factory=dict)
    """What each input's register holds until it is written. One that is left out holds zero."""
    power_up_outputs: Mapping[str, float] = field(default_factory=dict)
    """What each output's register holds until the first step. Likewise."""
    period_s: float = 0.0
    """It steps this often by its own clock. Zero: on each request."""
    watchdog_s: float = 0.0
    """It freezes the controller after this long with no new inputs. Zero: never."""
    line: SerialLine = SerialLine()

    @property
    def period_us(self) -> int:
        """The period as its register holds it."""
        return round(self.period_s * 1e6)

    @property
    def watchdog_ms(self) -> int:
        """The watchdog's time as its register holds it."""
        return math.ceil(self.watchdog_s * 1e3)

    def input_words(self, kernel: Kernel) -> list[int]:
        """Return the word of each of a kernel's inputs at power-up."""
        return _words(kernel.inputs, self.power_up_inputs)

    def output_words(self, kernel: Kernel) -> list[int]:
        """Return the word of each of a kernel's outputs at power-up."""
        return _words(kernel.outputs, self.power_up_outputs)


# For a kernel that belongs to no rig.
DEFAULT_SETTINGS = RuntimeSettings()


def _words(ports: Sequence[Variable], values: Mapping[str, float]) -> list[int]:
    return [int(to_words(values.get(port.name, 0.0), port.frac)) for port in ports]
