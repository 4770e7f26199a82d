"""What the loop needs of any target."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from targets.link.framing import LinkCounts


class Answer(NamedTuple):
    sent: Sequence[float]
    """The inputs as the device got them, after its registers' rounding."""
    outputs: Sequence[float]
    latency_s: float = math.nan
    restarted: bool = False
    """The device had lost its state, unasked."""
    unasked_steps: int = 0
    """Steps that its watchdog or timer took since the last answer."""
    saturations: float = math.nan
    step_ticks: float = math.nan
    polled: bool = False
    """The device is the master. Its outputs act as they stand, and with no latency it has missed this tick."""


class Target(Protocol):
    """A running controller."""

    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def outputs(self) -> tuple[str, ...]: ...

    @property
    def counts(self) -> LinkCounts: ...

    def resolution(self, name: str) -> float:
        """One count of an input or output."""

    def exchange(self, values: Sequence[float]) -> Answer:
        """One step. If it raises `Silence`, a call with the same values finishes that same step."""

    def reset(self) -> None: ...

    def make_safe(self, values: dict[str, float]) -> None:
        """Leave the device as the rig file wants it left."""


@dataclass(frozen=True)
class Provenance:
    """What is known of the device under test."""

    name: str
    description: str
    physical: bool = False
    """Whether it was reached by an address that the user gave, so that it may be real hardware."""
    identity: str | None = None
    """As read from the device."""
    image_sha256: str | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    instructions_per_tick: float | None = None
    clock_hz: int | None = None
