"""Margins from a loop's sensitivity S = 1 / (1 + L), on a fine grid from zero to the Nyquist frequency.

S stays finite where L does not. L is real and negative where S is real and outside [0, 1], and
|L| = 1 where Re S = ½.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

Response = NDArray[np.complex128]
Grid = NDArray[np.float64]

GAIN, PHASE, DELAY = "margins.gain_db", "margins.phase_deg", "margins.delay_s"
PEAK, DISK, ROBUST = "margins.peak_sensitivity", "margins.disk", "margins.robust_stability"
NAMES = (GAIN, PHASE, DELAY, PEAK, DISK, ROBUST)


def margins(omega_rad_s: Grid, S: Response) -> dict[str, float]:
    """Of a stable loop. With no gain crossover, no phase shift destabilises it: 180°, and any delay."""
    real = np.concatenate([_where_zero(S.imag, S).real, S[[0, -1]].real])
    real = real[(real < 0) | (real > 1)]
    gains_db = np.abs(20 * np.log10(np.abs((1 - real) / real)))

    crossing = _where_zero(S.real - 0.5, S)
    lag = np.angle(-(1 - crossing) / crossing)
    with np.errstate(divide="ignore"):
        # Every crossover counts: a late one with a generous phase margin can set the delay margin.
        delays_s = lag % (2 * np.pi) / _where_zero(S.real - 0.5, omega_rad_s).real
        disk = 1 / np.abs(S - 0.5).max()
    return {
        GAIN: float(gains_db.min(initial=math.inf)),
        PHASE: math.degrees(np.abs(lag).min(initial=math.pi)),
        DELAY: float(delays_s.min(initial=math.inf)),
        PEAK: float(np.abs(S).max()),
        DISK: float(disk),
    }


def robust_stability(weight: Response, nominal: Response, S: Response, KS: Response) -> float:
    """max |W·K/(1 + Ĝ·K)|, from S and K·S of the stable loop around the true plant.

    S + Ĝ·KS is (1 + Ĝ·K)/(1 + G·K). If it circles the origin, the nominal loop is itself unstable.
    """
    ratio = S + nominal * KS
    if abs(np.diff(np.unwrap(np.angle(ratio))[[0, -1]])[0]) > 0.75 * math.pi:
        return math.inf
    return float(np.abs(weight * KS / ratio).max())


def _where_zero(test: Grid, values: Response | Grid) -> Response:
    """`values`, interpolated to each change of sign in `test`."""
    before = np.flatnonzero((test[:-1] < 0) != (test[1:] < 0))
    share = test[before] / (test[before] - test[before + 1])
    return np.asarray(values[before] + share * (values[before + 1] - values[before]), complex)
