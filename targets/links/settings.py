"""How to reach a device, on any link."""

from __future__ import annotations

from dataclasses import dataclass, field

from targets.device import WALL_CLOCK, Clock
from targets.links.opcua.security import Security


@dataclass(frozen=True)
class LinkSettings:
    """How to address a device, and how long to wait for it."""

    unit: int = 1
    """The Modbus unit id."""
    timeout_s: float = 1.0
    """For one reply."""
    retries: int = 2
    boot_s: float = 5.0
    """How long a device may stay silent after its port is opened."""
    max_registers: int = 120
    """In one Modbus request."""
    request_gap_s: float = 0.0
    """The least pause between a reply and the next request."""
    max_gap: int = 0
    """How many unmapped Modbus addresses in a row one read may span."""
    security: Security = field(default_factory=Security)
    """For OPC UA."""

    @property
    def total_timeout_s(self) -> float:
        """The longest wait for a reply, retries included."""
        return self.timeout_s * (self.retries + 1)


class RequestGap:
    """Keeps the pause that a device needs between requests. Enter it around each one."""

    def __init__(self, gap_s: float, clock: Clock = WALL_CLOCK) -> None:
        self._clock = clock
        self._gap_s = gap_s
        # An earlier connection may only just have had its last reply.
        self._ends_at = self._clock.now() + gap_s

    def __enter__(self) -> None:
        if self._gap_s and (left_s := self._ends_at - self._clock.now()) > 0:
            self._clock.sleep(left_s)

    def __exit__(self, *_: object) -> None:
        if self._gap_s:
            self._ends_at = self._clock.now() + self._gap_s
