"""The sensor between a true value and its reading."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Sensor:
    """A transmitter: it adds noise, rounds to its resolution and stops at the ends of its range."""

    low: float
    high: float
    noise: float = 0.0
    resolution: float = 0.0

    def read(self, true: float, draw: float) -> float:
        """`draw` is a sample of the standard normal distribution."""
        value = true + self.noise * draw
        if self.resolution:
            value = round(value / self.resolution) * self.resolution
        return self.low if value < self.low else self.high if value > self.high else value
