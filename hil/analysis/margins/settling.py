"""Reading a stretch of a loop's response: has it settled, or will it never?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hil.core.record import Column

_HUNTING_COUNTS = 6.5
_HISS_TICKS, _TONE = 256, 0.2
"""How long noise is watched, and the share of the power that makes three adjacent lines an oscillation."""
_LONGEST_DEAD_TIME, _LONGEST_IN_DEVICE = 8192, 1024


@dataclass(frozen=True)
class Trend:
    """One signal since a change."""

    values: Column
    tolerance: float
    count: float
    """The resolution of the register that carries it."""

    @property
    def late(self) -> Column:
        return self.values[len(self.values) // 2 :]

    @property
    def quiet(self) -> bool:
        return bool(np.ptp(self.late) <= self.tolerance)

    @property
    def within_counts(self) -> bool:
        return bool(np.ptp(self.late) <= _HUNTING_COUNTS * self.count)

    @property
    def broad(self) -> bool:
        power = np.abs(np.fft.rfft((self.late - self.late.mean()) * np.hanning(len(self.late)))) ** 2
        return bool(np.convolve(power, np.ones(3)).max() < _TONE * power.sum())

    @property
    def hissing(self) -> bool:
        """Whether it moves as noise does: about one level, no more than before, and at no one frequency."""
        first, second = np.array_split(self.late, 2)
        return bool(len(first) >= _HISS_TICKS and self.broad and self.level and second.std() <= 1.1 * first.std())

    @property
    def responded(self) -> bool:
        """Whether it has moved by more than rounding does, and most of that is over."""
        swing = np.ptp(self.values)
        return bool(swing > max(_HUNTING_COUNTS * self.count, self.tolerance, 4 * np.ptp(self.late)))

    @property
    def slopes(self) -> Column:
        """The changes between the means of the last four eighths."""
        return np.diff([part.mean() for part in np.array_split(self.late, 4)])

    @property
    def level(self) -> bool:
        """Whether it moves about one value, and not away from it."""
        first, second = np.array_split(self.late, 2)
        return self.quiet or bool(abs(second.mean() - first.mean()) <= 0.2 * np.ptp(self.late))

    @property
    def creeping(self) -> bool:
        """Whether it drifts on at a rate that hardly falls: a slow mode, too small as yet to see."""
        slopes = self.slopes * np.sign(self.slopes[0])
        return bool(slopes.min() > max(0.01 * self.tolerance, self.count) and slopes[-1] > 0.8 * slopes[0])

    @property
    def accelerating(self) -> bool:
        slopes = self.slopes * np.sign(self.slopes[0])
        return bool(0 < slopes[0] < slopes[1] < slopes[2])

    def undamped(self, least_crossings: int, ratio: float) -> bool:
        """Whether it swings, and each later stretch swings at least `ratio` as far as those before."""
        parts = np.array_split(self.values[len(self.values) // 4 :], 3)
        swings = [float(np.ptp(part)) for part in parts]
        crossings = min(np.count_nonzero(np.diff(part > part.mean())) for part in parts)
        lasting = min(swings[1:]) >= ratio * swings[0] and swings[2] >= ratio * swings[1]
        return bool(crossings >= least_crossings and lasting and not (self.quiet or self.within_counts))

    @property
    def settling_ticks(self) -> int:
        band = max(self.tolerance, 1.5 * float(np.ptp(self.late)))
        return int(np.flatnonzero(np.abs(self.values - self.late.mean()) > band).max(initial=0)) + 1


def has_settled(command: Trend, output: Trend) -> bool:
    """An integrator behind a register's rounding hunts by a few counts for ever. That is settled too."""
    hunting = (output.within_counts or command.within_counts) and command.level and output.level
    return hunting or (command.quiet and output.quiet)


def has_played_out(command: Trend, output: Trend) -> bool:
    """After a step: stillness may be dead time, and a slow drift may be a mode that grows."""
    ticks = len(output.values)
    deaf = ticks > max(_LONGEST_IN_DEVICE, 8 * output.settling_ticks)
    heard = ticks >= _LONGEST_DEAD_TIME or (output.responded and (command.responded or deaf))
    return heard and not (command.creeping or output.creeping)
