"""PI and PID settings by Skogestad's SIMC rules (Journal of Process Control 13, 2003), and their usual forms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The integral time is at most this many times the loop's response time. Any shorter, and a slow process oscillates.
_INTEGRAL_TIME_FACTOR = 4


class PidSettings(NamedTuple):
    """A controller in the ideal (ISA standard) form: gain · (1 + 1/(integral_time·s) + derivative_time·s)."""

    gain: float
    integral_time_s: float
    derivative_time_s: float

    @classmethod
    def from_series(cls, gain: float, integral_time_s: float, derivative_time_s: float) -> PidSettings:
        """Convert from the series (interacting) form: gain · (1 + 1/(integral_time·s)) · (1 + derivative_time·s)."""
        interaction = 1 + derivative_time_s / integral_time_s
        return cls(gain * interaction, integral_time_s * interaction, derivative_time_s / interaction)

    def series(self) -> tuple[float, float, float] | None:
        """Return the gain, integral time and derivative time in the series form. Complex zeros have none."""
        discriminant = 1 - 4 * self.derivative_time_s / self.integral_time_s
        # Two equal zeros may be pushed just apart by settings that were rounded to four digits.
        if discriminant < -2e-3:
            return None
        share = (1 + math.sqrt(max(discriminant, 0))) / 2
        return self.gain * share, self.integral_time_s * share, self.derivative_time_s / share

    def parallel(self) -> tuple[float, float, float]:
        """Return kp, ki in 1/s and kd in s, of the parallel (independent) form kp + ki/s + kd·s."""
        return self.gain, self.gain / self.integral_time_s, self.gain * self.derivative_time_s


def effective_dead_time_s(dead_time_s: float, sample_time_s: float) -> float:
    """Add the half sample by which a zero-order hold delays the controller's output."""
    return dead_time_s + sample_time_s / 2


def simc(
    gain: float,
    denominator: Sequence[float],
    dead_time_s: float,
    *,
    closed_loop_time_s: float,
    sample_time_s: float,
    derivative: bool = True,
) -> PidSettings:
    """Tune a controller for the process gain · exp(−dead_time·s) / denominator(s).

    It has derivative action if a second lag is longer than the dead time. A shorter one is shared between the first
    lag and the dead time, by the half rule.

    Args:
        gain: The process's. The controller's has the same sign.
        denominator: Of degree one or two, in descending powers of s. It ends in 1, or in 1 and 0 for an integrator.
        dead_time_s: The process's.
        closed_loop_time_s: The time constant that is wanted of the response to the set point.
        sample_time_s: The controller's.
        derivative: If False, even a long second lag is shared by the half rule. A complex pair cannot be.
    """
    delay_s = effective_dead_time_s(dead_time_s, sample_time_s)
    integrates = denominator[-1] == 0
    lags_s = -1 / np.roots(np.trim_zeros(denominator, "b"))
    if np.iscomplexobj(lags_s):
        # The controller's zeros cancel the complex pair, as in the direct synthesis that the rules come from.
        product, total, _ = denominator
        return PidSettings(total / (gain * (closed_loop_time_s + delay_s)), total, product / total)

    # An integrator is a first lag without end.
    first_s, second_s, *_ = sorted([math.inf] * integrates + [*lags_s.tolist(), 0.0], reverse=True)
    if second_s <= delay_s or not derivative:
        first_s += second_s / 2
        delay_s += second_s / 2
        second_s = 0.0
    # A sampled process seems to have a lag of half a sample at least.
    first_s = max(first_s, sample_time_s / 2)
    slope = gain if integrates else gain / first_s
    response_time_s = closed_loop_time_s + delay_s
    integral_time_s = min(first_s, _INTEGRAL_TIME_FACTOR * response_time_s)
    return PidSettings.from_series(1 / (slope * response_time_s), integral_time_s, second_s)
