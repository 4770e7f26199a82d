"""The shape of one signal since a change: has it settled, does it oscillate, does it run away?"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.core.arrays import FloatArray
from hil.core.signals import Signal


def tapered_mean(values: FloatArray) -> float:
    """Return a mean that a part of a cycle at either end does not bias."""
    return float(np.average(values, weights=np.hanning(len(values) + 2)[1:-1]))


def rising_crossings(values: FloatArray) -> FloatArray:
    """Return the ticks at which a signal rises through the middle of its swing.

    It must have been in the lowest three eighths and reach the highest three, so that ripple counts no cycle.
    """
    middle = (values.max() + values.min()) / 2
    outside = np.flatnonzero(np.abs(values - middle) > np.ptp(values) / 8)
    is_high = values[outside] > middle
    return np.asarray(outside[1:][is_high[1:] & ~is_high[:-1]], float)


@dataclass(frozen=True)
class Trend:
    """One signal since a change. Its later half says what it has come to."""

    signal: Signal
    values: FloatArray
    tolerance: float = 0.0
    """A smaller variation counts as none."""
    count: float = 0.0
    """The resolution of the register that carries it."""

    def earlier(self) -> Trend:
        """Return the same trend as it was at the look before."""
        length = math.ceil(len(self.values) / SETTINGS.look_growth)
        return Trend(self.signal, self.values[:length], self.tolerance, self.count)

    @property
    def late(self) -> FloatArray:
        """Its later half."""
        return self.values[len(self.values) // 2 :]

    @cached_property
    def swing(self) -> float:
        """The peak-to-peak of its later half."""
        return float(np.ptp(self.late))

    @cached_property
    def final_level(self) -> float:
        """The mean of its later half."""
        if not self.swing:
            return float(self.late[0])
        return tapered_mean(self.late)

    @cached_property
    def slopes(self) -> FloatArray:
        """The changes between the means of its last four eighths, signed so that the first is positive."""
        changes = np.diff([part.mean() for part in np.array_split(self.late, 4)])
        return np.asarray(changes * np.sign(changes[0]))

    @property
    def is_quiet(self) -> bool:
        """Whether it has stopped moving."""
        return self.swing <= self.tolerance

    @property
    def keeps_level(self) -> bool:
        """Whether it moves about one value, and not away from it."""
        first, second = np.array_split(self.late, 2)
        return self.is_quiet or bool(abs(second.mean() - first.mean()) <= SETTINGS.level_fraction * self.swing)

    @property
    def is_creeping(self) -> bool:
        """Whether it drifts on at a rate that hardly falls."""
        matters = self.slopes.min() > max(SETTINGS.creep_fraction * self.tolerance, self.count)
        return bool(matters and self.slopes[-1] > SETTINGS.creep_persistence * self.slopes[0])

    @property
    def is_accelerating(self) -> bool:
        """Whether it drifts ever faster."""
        return self.is_creeping and bool(np.all(self.slopes[1:] > SETTINGS.acceleration_ratio * self.slopes[:-1]))

    @property
    def is_dying_away(self) -> bool:
        """Whether its last quarter moves clearly less than the one before."""
        first, second = np.array_split(self.late, 2)
        return bool(np.ptp(second) < SETTINGS.creep_persistence * np.ptp(first))

    @property
    def is_running_away(self) -> bool:
        """Whether it is outside its range, and has gone clearly further out in its last quarter."""
        if not self.signal.has_range:
            return False
        excess = np.maximum(self.late - self.signal.high, self.signal.low - self.late)
        before, last = (float(part.max()) for part in np.array_split(excess, 2))
        return last > max(before, 0.0) + SETTINGS.runaway_fraction * self.signal.span

    @property
    def is_slight(self) -> bool:
        """Whether what is left of its movement is small beside its range."""
        return self.swing < SETTINGS.slight_fraction * self.signal.span

    @property
    def is_hunting(self) -> bool:
        """Whether it only steps to and fro between a few counts of a converter, known to the rig or not."""
        if self.is_quiet or not self.is_slight:
            return False
        if self.swing <= SETTINGS.hunting_counts * self.count:
            return True
        has_few_levels = len(np.unique(self.late)) <= SETTINGS.hunting_counts + 1
        return has_few_levels and len(rising_crossings(self.late)) > SETTINGS.hunting_cycles

    @property
    def is_coarse(self) -> bool:
        """Whether it never comes to rest, or moves only in steps that are large beside its range."""
        gaps = np.diff(np.unique(self.values))
        has_large_steps = len(gaps) > 0 and gaps.min() > SETTINGS.coarse_count_fraction * self.signal.span
        return bool(has_large_steps) or not self.is_quiet

    @cached_property
    def is_broadband(self) -> bool:
        """Whether its movement is spread over many frequencies."""
        tapered = (self.late - self.late.mean()) * np.hanning(len(self.late))
        power = np.abs(np.fft.rfft(tapered)) ** 2
        return bool(np.convolve(power, np.ones(3)).max() < SETTINGS.tone_power_fraction * power.sum())

    @property
    def is_broadband_noise(self) -> bool:
        """Whether it moves as noise does: slightly, about one level, no more than before, and at no one frequency."""
        first, second = np.array_split(self.late, 2)
        if len(first) < SETTINGS.noise_samples or not (self.is_slight and self.keeps_level):
            return False
        return self.is_broadband and bool(second.std() <= (1 + SETTINGS.slight_fraction) * first.std())

    @cached_property
    def _oscillation_swings(self) -> tuple[float, ...]:
        """The swing in each third of its last three quarters, or nothing unless each holds several cycles."""
        thirds = np.array_split(self.values[len(self.values) // 4 :], 3)
        crossings = min(np.count_nonzero(np.diff(third > third.mean())) for third in thirds)
        if self.is_quiet or crossings < 2 * SETTINGS.lasting_cycles:
            return ()
        return tuple(float(np.ptp(third)) for third in thirds)

    @property
    def oscillates_without_decay(self) -> bool:
        """Whether it oscillates, and swings as far as it did before."""
        if not self._oscillation_swings:
            return False
        first, middle, last = self._oscillation_swings
        return min(middle, last) >= SETTINGS.lasting_ratio * first or last >= SETTINGS.lasting_ratio * middle

    @property
    def oscillation_grows(self) -> bool:
        """Whether it oscillates, and swings further all the time."""
        if not self._oscillation_swings:
            return False
        first, middle, last = self._oscillation_swings
        return middle > SETTINGS.growing_ratio * first and last > SETTINGS.growing_ratio * middle

    @property
    def period_ticks(self) -> float | None:
        """The mean length of its cycles, if it has had a whole one."""
        crossings = rising_crossings(self.late)
        return float(np.diff(crossings).mean()) if len(crossings) > 1 else None

    @property
    def has_responded(self) -> bool:
        """Whether it has moved by more than rounding does, and most of that is over."""
        least = max(SETTINGS.hunting_counts * self.count, self.tolerance, SETTINGS.response_over * self.swing)
        return bool(np.ptp(self.values) > least)

    @property
    def settling_ticks(self) -> int:
        """How long it took to come within its tolerance, or within the movement that is left."""
        band = max(self.tolerance, 1.5 * self.swing)
        return int(np.flatnonzero(np.abs(self.values - self.final_level) > band).max(initial=0)) + 1
