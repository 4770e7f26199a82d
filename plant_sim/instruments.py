"""The sensor between a true value and its reading."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Sensor:
    """A transmitter: it adds noise, rounds to its resolution and stops at the ends of its range."""

    low: float
    high: float
    noise: float = 0.0
    """A standard deviation."""
    resolution: float = 0.0

    def read(self, true: float, draw: float) -> float:
        """Return the reading of a true value, given a sample of the standard normal distribution."""
        value = true + self.noise * draw
        if self.resolution:
            value = round(value / self.resolution) * self.resolution
        if value < self.low:
            return self.low
        return self.high if value > self.high else value
