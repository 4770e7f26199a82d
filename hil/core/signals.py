"""Signals, and the feedback loops that they form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

# Names that the rig keeps for itself.
SETPOINT = "setpoint"
DISTURBANCE = "disturbance"
TIME = "time_s"

# In a trace or an expression, these follow a signal's name.
MEASURED = "_measured"
ESTIMATE = "_estimate"


class Source(StrEnum):
    """Who writes a signal."""

    PLANT = "plant"
    DEVICE = "device"
    TEST = "test"


class Tap(StrEnum):
    """A place on a signal's way at which the rig records it."""

    TRUE = "true"
    """The value itself. For an actuator, that is its position after limits, faults and injection."""
    SENSED = "sensed"
    """A plant output after its loop's gain and delay, where those act on the way to the sensor."""
    MEASURED = "measured"
    """As the device received it."""
    FIELD = "field"
    """On an emulated chip, the value at the plant's end of the link: a command once it has arrived, or a reading
    whether or not the link was free to take it."""
    COMMANDED = "commanded"
    """An actuator, as the device asked for it."""
    ESTIMATED = "estimated"
    """The device's estimate of a plant output."""


@dataclass(frozen=True)
class Real:
    """The type of an analogue signal. The range is infinite where the rig file gives none."""

    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Boolean:
    """The type of a flag."""

    low: float = 0.0
    high: float = 1.0


@dataclass(frozen=True)
class Enumeration:
    """The type of a signal that takes one of a few named codes, such as a mode."""

    labels: Mapping[str, int]

    @property
    def low(self) -> float:
        """The smallest code."""
        return float(min(self.labels.values()))

    @property
    def high(self) -> float:
        """The largest code."""
        return float(max(self.labels.values()))


@dataclass(frozen=True)
class Signal:
    """A named value. In arrays it is a float: a flag is 0 or 1, and an enumeration is its code."""

    name: str
    type: Real | Boolean | Enumeration
    source: Source
    nominal: float = 0.0
    safe: float | None = None
    unit: str = ""
    noise: float = 0.0
    """The standard deviation of its sensor's noise."""
    resolution: float = 0.0
    """Its sensor's step."""
    tolerance: float | None = None
    """The deviation that the process can bear."""

    @property
    def low(self) -> float:
        """The lower end of its range."""
        return self.type.low

    @property
    def high(self) -> float:
        """The upper end of its range."""
        return self.type.high

    @property
    def span(self) -> float:
        """The width of its range."""
        return self.high - self.low

    @property
    def has_range(self) -> bool:
        """Whether its range is finite."""
        return math.isfinite(self.span)

    @property
    def is_analogue(self) -> bool:
        """Whether it is neither a flag nor an enumeration."""
        return isinstance(self.type, Real)

    def headroom(self, value: float) -> float:
        """Return the distance from a value to the nearer end of the range. It is negative outside the range."""
        return min(value - self.low, self.high - value)


@dataclass(frozen=True)
class Loop:
    """One feedback loop. A cascade has one for each level."""

    name: str
    """Empty for the one loop of a rig file that has no `[loops]`."""
    process_value: str
    """The plant output that it controls."""
    setpoint: str | None
    """None where it stays inside the device."""
    output: str | None
    """An actuator, or another loop's set point. None where it stays inside the device."""
    on_estimate: bool = False
    """Whether the controller acts on the device's estimate of the process value, and not on a reading of it."""

    @property
    def title(self) -> str:
        """What a message calls it."""
        return f"the loop {self.name}" if self.name else "the loop"


@dataclass(frozen=True)
class GainAndDelay:
    """A change to a signal's path, about its nominal value, of which the design knows nothing."""

    gain: float = 1.0
    delay_s: float = 0.0
