"""What an engineer can do to a manual run, and the script of what was done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hil.core.case import Fault, Points


@dataclass(frozen=True)
class SetLevel:
    """Hold a test signal, such as a set point or a mode, at a new level."""

    signal: str
    level: float


@dataclass(frozen=True)
class FireFault:
    """Start a fault in a sensor or an actuator. Its own time is ignored."""

    fault: Fault


@dataclass(frozen=True)
class EndFaults:
    """End every fault that was fired by hand."""


@dataclass(frozen=True)
class Stop:
    """End the run."""


Order = SetLevel | FireFault | EndFaults | Stop


@dataclass(frozen=True)
class Script:
    """The orders that have acted, at the times at which they did. Played as a case, it gives the same stimuli."""

    steps: Mapping[str, Points]
    """By the name of the test signal."""
    faults: tuple[Fault, ...] = ()
