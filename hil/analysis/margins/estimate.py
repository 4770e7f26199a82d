"""Margins and their uncertainty, from the record of a multisine.

The rig knows the true output as well as the reading, so plant and controller are found apart,
G = Y/U and K = −Command/Reading, and the sensor's noise cancels. The period is over twice the
loop's settling time. So the impulse response of S dies within its first half, which fixes S between
the lines; what is left in its second half is error (noise, distortion, a slow tail), and gives the
uncertainty.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.analysis.margins import figures as fig
from hil.analysis.margins.figures import Grid, Response
from hil.core.record import COMMAND, MEASURED, Column, Multisine
from hil.rigfile.wiring import Wiring

_REFINE = 16
_TRIALS = 24
_FAINT = 0.002
"""Of the power in three adjacent lines."""
_COVERAGE = 2.5
"""Standard deviations."""
_LEAST = {fig.GAIN: 0.01, fig.PHASE: 0.06}
_LEAST_SHARE = 0.001
"""The transient is waited out to a thousandth, so nothing is claimed to be known better than that."""


@dataclass(frozen=True)
class Measured:
    omega_rad_s: Grid
    S: Response
    figures: dict[str, float]
    uncertainty: dict[str, float]

    def roughness(self, gain_db: float, phase_deg: float, share: float) -> float:
        """The worst uncertainty, in multiples of these limits."""
        delay_s = self.figures[fig.DELAY]
        spreads = [self.uncertainty[fig.GAIN] / gain_db, self.uncertainty[fig.PHASE] / phase_deg]
        spreads.append(self.uncertainty[fig.PEAK] / self.figures[fig.PEAK] / share)
        return max(*spreads, self.uncertainty[fig.DELAY] / delay_s / share if 0 < delay_s < math.inf else 0)


def fine_grid(period: int, sample_time_s: float) -> Grid:
    return np.linspace(0, np.pi / sample_time_s, _REFINE * period // 2 + 1)


def estimate(
    columns: dict[str, Column],
    wiring: Wiring,
    test: Multisine,
    sample_time_s: float,
    robust: Callable[[Response, Response], float] | None = None,
) -> Measured:
    """`robust` gives the robust-stability figure from S and K·S on the fine grid."""

    def lines(name: str) -> Response:
        ticks = columns[name][test.start : test.start + test.periods * test.period]
        return np.asarray(np.fft.rfft(ticks.reshape(test.periods, test.period).mean(axis=0) - ticks.mean()))

    U, command, controlled = lines(wiring.actuator or ""), lines(COMMAND), wiring.controlled or ""
    with np.errstate(all="ignore"):
        if test.one_sensor:
            K = _ratio(-command, lines(controlled + MEASURED))
            S = 1 / (1 + K * lines(controlled) / U)
            responses = np.nan_to_num([S, K * S], posinf=0, neginf=0)
        else:
            responses, robust = np.nan_to_num([U / (U - command)], posinf=0, neginf=0), None
    omega = fine_grid(test.period, sample_time_s)

    def figures_of(responses: Response) -> tuple[Response, dict[str, float]]:
        fine = np.fft.rfft(_impulses(responses), _REFINE * test.period)
        return fine[0], fig.margins(omega, fine[0]) | ({fig.ROBUST: robust(fine[0], fine[1])} if robust else {})

    S, figures = figures_of(responses)
    # A taper that leaves each line's error near its own frequency, scaled to keep its power.
    half = test.period // 2
    taper = np.concatenate([np.zeros(half), np.hanning(half)])
    error = np.fft.rfft(_impulses(responses) * taper / np.sqrt(np.mean(taper**2)))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((_TRIALS, half + 1)))
    trials = [figures_of(responses + error * turn)[1] for turn in turns]
    uncertainty = {name: _spread(name, value, [trial[name] for trial in trials]) for name, value in figures.items()}
    return Measured(omega, S, figures, uncertainty)


def _ratio(response: Response, drive: Response) -> Response:
    """response / drive. Where noise has all but cancelled a line of the drive, its two neighbours stand in."""

    def around(values: Response) -> Response:
        return np.convolve(np.append(0, values[1:]), np.ones(3), "same")

    power = drive * drive.conj()
    faint = power.real < _FAINT * around(power).real
    return np.asarray(np.where(faint, around(response * drive.conj()) / around(power), response / drive))


def _impulses(responses: Response) -> Column:
    """The line at zero frequency is not excited. It is whatever lets the response die away."""
    impulses = np.fft.irfft(responses)
    return np.asarray(impulses - impulses[:, impulses.shape[1] // 2 :].mean(axis=1, keepdims=True))


def _spread(name: str, value: float, trials: list[float]) -> float:
    gaps = [0.0 if trial == value else abs(trial - value) for trial in trials]
    least = _LEAST.get(name, _LEAST_SHARE * value if math.isfinite(value) else 0.0)
    return least + _COVERAGE * math.sqrt(sum(gap**2 for gap in gaps) / len(gaps))
