"""The signals that cross the wire to and from our firmware."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

# The kernel's first input. Above zero it freezes every loop. The runtime sets it when the inputs stop coming.
FREEZE_REQUEST = "hold"

# The kernel's first output: the worst `ControllerStatus` of any loop or sensor.
CONTROLLER_STATUS = "holding"

# The peak at which a word is the number itself: for flags and counts.
WHOLE_NUMBERS = 2.0**28

# A reading may lie this fraction of the span outside its range before it counts as a sensor fault.
RANGE_TOLERANCE = 0.025


class ControllerStatus(IntEnum):
    """Why a controller is, or is not, driving its output. A fault or a freeze is reported before manual."""

    AUTOMATIC = 0
    FROZEN = 1
    SENSOR_FAULT = 2
    MANUAL = 3


def loop_status_name(loop: str) -> str:
    """Return the name of the output that holds one loop's status, in a kernel with several loops."""
    return f"{loop}_{CONTROLLER_STATUS}"


def manual_switch_name(prefix: str) -> str:
    """Return the name of the input that puts a controller in manual, given the prefix of the controller's names."""
    return f"{prefix}manual"


def manual_value_name(output: str) -> str:
    """Return the name of the input that an output follows in manual."""
    return f"{output}_manual_value"


def in_force_name(gain: str) -> str:
    """Return the name of the output that says which value of a tunable gain the controller is using."""
    return f"{gain}_in_force"


@dataclass(frozen=True)
class Channel:
    """A signal that crosses the wire."""

    name: str
    low: float
    high: float
    nominal: float = 0.0
    unit: str = ""
    safe: float | None = None
    """Where an output goes while its loop is frozen. Without it, it stays where it is."""

    @property
    def span(self) -> float:
        """The width of its range."""
        return self.high - self.low

    @property
    def peak(self) -> float:
        """The largest magnitude that its word must hold, with headroom for a reading that is plainly out of range."""
        return max(-self.low, self.high) + self.span / 2

    @property
    def swing(self) -> float:
        """The furthest that an accepted reading lies from the nominal value."""
        return max(self.high - self.nominal, self.nominal - self.low) + RANGE_TOLERANCE * self.span
