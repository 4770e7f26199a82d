"""Margins from a loop's sensitivity S = 1 / (1 + L), on a fine grid from zero to the Nyquist frequency.

S stays finite where L does not. L is real and negative where S is real and outside [0, 1], and |L| = 1 where Re S = ½.
"""

from __future__ import annotations

import math

import numpy as np

from hil.compat.v1.record import ComplexArray, FloatArray

GAIN = "margins.gain_db"
PHASE = "margins.phase_deg"
DELAY = "margins.delay_s"
PEAK = "margins.peak_sensitivity"
DISK = "margins.disk"
ROBUST = "margins.robust_stability"
NAMES = (GAIN, PHASE, DELAY, PEAK, DISK, ROBUST)

# A response whose phase turns by more than this, from end to end, circles the origin.
ENCIRCLEMENT_RAD = 0.75 * math.pi


def stability_margins(omega_rad_s: FloatArray, sensitivity: ComplexArray) -> dict[str, float]:
    """Compute a stable loop's margins. With no gain crossover, they are 180° and an infinite delay."""
    on_real_axis = np.concatenate([_at_zeros(sensitivity.imag, sensitivity).real, sensitivity[[0, -1]].real])
    phase_crossovers = on_real_axis[(on_real_axis < 0) | (on_real_axis > 1)]
    gains_db = np.abs(20 * np.log10(np.abs((1 - phase_crossovers) / phase_crossovers)))

    gain_crossovers = _at_zeros(sensitivity.real - 0.5, sensitivity)
    lags_rad = np.angle(-(1 - gain_crossovers) / gain_crossovers)
    with np.errstate(divide="ignore"):
        # Every crossover counts: a late one with a generous phase margin can set the delay margin.
        delays_s = lags_rad % (2 * np.pi) / _at_zeros(sensitivity.real - 0.5, omega_rad_s).real
        disk = 1 / np.abs(sensitivity - 0.5).max()
    return {
        GAIN: float(gains_db.min(initial=math.inf)),
        PHASE: math.degrees(np.abs(lags_rad).min(initial=math.pi)),
        DELAY: float(delays_s.min(initial=math.inf)),
        PEAK: float(np.abs(sensitivity).max()),
        DISK: float(disk),
    }


def robust_stability(weight: ComplexArray, nominal: ComplexArray, S: ComplexArray, KS: ComplexArray) -> float:
    """Compute max |W·K/(1 + Ĝ·K)|, from S and K·S of the stable loop around the simulated plant.

    S + Ĝ·KS is (1 + Ĝ·K)/(1 + G·K). If it circles the origin, the nominal loop is itself unstable.
    """
    ratio = S + nominal * KS
    phase_rad = np.unwrap(np.angle(ratio))
    if abs(phase_rad[-1] - phase_rad[0]) > ENCIRCLEMENT_RAD:
        return math.inf
    return float(np.abs(weight * KS / ratio).max())


def _at_zeros(test: FloatArray, values: ComplexArray | FloatArray) -> ComplexArray:
    """Interpolate `values` to each change of sign in `test`."""
    before = np.flatnonzero((test[:-1] < 0) != (test[1:] < 0))
    fraction = test[before] / (test[before] - test[before + 1])
    return np.asarray(values[before] + fraction * (values[before + 1] - values[before]), complex)
