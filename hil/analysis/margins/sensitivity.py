"""Margins from a loop's sensitivity S = 1 / (1 + L), on a fine grid from zero to the Nyquist frequency.

S stays finite where L does not. L is real and negative where S is real and outside [0, 1], and |L| = 1 where Re S = ½.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hil.core.arrays import ComplexArray, FloatArray

# Between zero and the Nyquist frequency, a ratio of stable closed loops turns by a multiple of π. This is over none.
_ENCIRCLEMENT_RAD = 0.75 * math.pi


class Margins(NamedTuple):
    """The margins of a loop that is broken at one place. Each field is named as its metric is."""

    gain_db: float
    phase_deg: float
    delay_s: float
    peak_sensitivity: float
    disk: float


def stability_margins(omega_rad_s: FloatArray, sensitivity: ComplexArray) -> Margins:
    """Compute a stable loop's margins from its sensitivity function.

    Args:
        omega_rad_s: Increasing frequencies, from zero to the Nyquist frequency.
        sensitivity: S = 1 / (1 + L) at those frequencies, for negative feedback.

    Returns:
        The smallest margins over all crossovers. If |L| never crosses 1, the phase margin is 180°.
    """
    where_real = np.concatenate([_at_zeros_of(sensitivity.imag, sensitivity).real, sensitivity[[0, -1]].real])
    phase_crossovers = where_real[(where_real < 0) | (where_real > 1)]
    gains_db = np.abs(20 * np.log10(np.abs((1 - phase_crossovers) / phase_crossovers)))

    gain_crossovers = _at_zeros_of(sensitivity.real - 0.5, sensitivity)
    crossovers_rad_s = _at_zeros_of(sensitivity.real - 0.5, omega_rad_s).real
    lags_rad = np.angle(-(1 - gain_crossovers) / gain_crossovers)
    with np.errstate(divide="ignore"):
        # Every crossover counts: a late one with a generous phase margin can set the delay margin.
        delays_s = lags_rad % (2 * np.pi) / crossovers_rad_s
        disk = 1 / np.abs(sensitivity - 0.5).max()
    return Margins(
        gain_db=float(gains_db.min(initial=math.inf)),
        phase_deg=math.degrees(np.abs(lags_rad).min(initial=math.pi)),
        delay_s=float(delays_s.min(initial=math.inf)),
        peak_sensitivity=float(np.abs(sensitivity).max()),
        disk=float(disk),
    )


def robust_stability(
    weight: ComplexArray, design_model: ComplexArray, sensitivity: ComplexArray, control_sensitivity: ComplexArray
) -> float:
    """Compute max |W·K / (1 + Ĝ·K)|, which is below 1 if the loop is stable for every plant within the weight.

    Args:
        weight: W, the bound on the plant's additive error.
        design_model: Ĝ, the model that the controller was designed on.
        sensitivity: S of the stable loop around the simulated plant G.
        control_sensitivity: K·S of that same loop.

    Returns:
        The peak, or infinity if the loop around Ĝ is itself unstable.
    """
    # This is (1 + Ĝ·K) / (1 + G·K). It circles the origin if its numerator has an unstable zero.
    ratio = sensitivity + design_model * control_sensitivity
    phase_rad = np.unwrap(np.angle(ratio))
    if abs(phase_rad[-1] - phase_rad[0]) > _ENCIRCLEMENT_RAD:
        return math.inf
    return float(np.abs(weight * control_sensitivity / ratio).max())


def _at_zeros_of(test: FloatArray, values: ComplexArray | FloatArray) -> ComplexArray:
    """Interpolate `values` to each change of sign in `test`."""
    before = np.flatnonzero((test[:-1] < 0) != (test[1:] < 0))
    fraction = test[before] / (test[before] - test[before + 1])
    return np.asarray(values[before] + fraction * (values[before + 1] - values[before]), complex)
