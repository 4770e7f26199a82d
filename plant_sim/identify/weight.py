"""A stable, minimum-phase weight of low order whose gain covers a bound.

The weight is a gain times a ratio of second-order sections, (s/corner)² + 2·damping·s/corner + 1. The search is over
logarithms, which keeps every corner and damping positive: [gain, each corner, each damping], the numerator's first.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from plant_sim.identify.output_error import Array

# The numerator and the denominator each have this many sections, so the weight's order is four.
_SECTIONS = 2
# A lighter damping would give a peak or a notch narrow enough to hide between the frequencies given.
_MIN_DAMPING = 0.15
# A heavy damping makes a section two real roots, which at this one are 3.5 decades apart.
_MAX_DAMPING = 30.0
# In the fit, falling below the bound weighs this many times as much as exceeding it.
_SHORTFALL_COST = 30.0
# The gain is raised by this factor, so that the weight stays above the bound between the frequencies given.
_HEADROOM = 1.005
# The bound is taken to be at least this fraction of its peak, so that the fit does not chase its notches.
_BOUND_FLOOR = 1e-3
# The fit has local minima, so it starts from each of these pairs of corners: fractions of the logarithmic range.
_STARTING_CORNERS = ((0.3, 0.7), (0.5, 0.9), (0.65, 0.8))
# The lowest frequency, in radians over the whole log. A mode as slow as the log has 99.9% of its steady gain there.
_LOWEST_ANGLE = 0.04


def angles_for(samples: int) -> Array:
    """Choose the frequencies at which to bound a model's error.

    Args:
        samples: The length of the log.

    Returns:
        Increasing frequencies in radians a sample, from so low that the gain is the steady one, up to π.
    """
    logarithmic = np.geomspace(_LOWEST_ANGLE / samples, np.pi, 500)
    linear = np.linspace(0.01, np.pi, 500)
    return np.unique(np.concatenate([logarithmic, linear]))


def covering_weight(omega: Array, bound: Array) -> tuple[Array, Array]:
    """Fit a weight W of order four with |W(jω)| ≥ bound at every ω given, and as little above it as was found.

    Its logarithmic gain is fitted by asymmetric least squares, and then raised until it covers the bound.

    Args:
        omega: Increasing frequencies, in rad/s.
        bound: The gain to cover at each.

    Returns:
        The numerator and the denominator, as coefficients in descending powers of s.
    """
    log_bound = np.log(np.maximum(bound, _BOUND_FLOOR * bound.max() + 1e-100))
    # Each decade counts alike, however the frequencies are spaced.
    importance = np.sqrt(np.gradient(np.log(omega)))
    log_lowest, log_highest = np.log(omega[[0, -1]])

    def excess(parameters: Array) -> Array:
        over = _log_gain(parameters, omega) - log_bound
        # Below the frequencies given the bound stays as it is, while the weight tends to its steady gain.
        over[0] = min(over[0], parameters[0] - log_bound[0])
        return np.asarray(over)

    def residuals(parameters: Array) -> Array:
        over = excess(parameters)
        return np.asarray(importance * over * np.where(over < 0, _SHORTFALL_COST, 1.0))

    def cost_once_raised(parameters: Array) -> float:
        over = excess(parameters)
        return float(np.sum((importance * (over - over.min())) ** 2))

    gain_limits = [(-np.inf, np.inf)]
    corner_limits = [(log_lowest, log_highest + 2)] * (2 * _SECTIONS)
    damping_limits = [np.log((_MIN_DAMPING, _MAX_DAMPING))] * (2 * _SECTIONS)
    limits = np.transpose([*gain_limits, *corner_limits, *damping_limits])
    fits = []
    for fractions in _STARTING_CORNERS:
        # Each start is nearly flat at the bound's peak: the poles lie just above the zeros, and each damping is 1.
        log_corners = log_lowest + (log_highest - log_lowest) * np.array(fractions)
        start = np.concatenate([[log_bound.max()], log_corners, log_corners + 0.1, np.zeros(2 * _SECTIONS)])
        fits.append(optimize.least_squares(residuals, start, bounds=limits, ftol=1e-3, max_nfev=60).x)
    best = min(fits, key=cost_once_raised)

    corners, dampings = np.exp(best[1:].reshape(2, -1))
    sections = [[corner**-2, 2 * damping / corner, 1.0] for corner, damping in zip(corners, dampings, strict=True)]
    gain = _HEADROOM * np.exp(best[0] - excess(best).min())
    numerator = gain * np.polymul(*sections[:_SECTIONS])
    denominator = np.polymul(*sections[_SECTIONS:])
    return numerator, denominator


def integrating_weight(omega: Array, bound: Array) -> tuple[Array, Array]:
    """Do as `covering_weight` does for a bound that rises as 1/ω towards zero. The weight has an integrator too."""
    numerator, denominator = covering_weight(omega, bound * omega)
    return numerator, np.append(denominator, 0.0)


def _log_gain(parameters: Array, omega: Array) -> Array:
    """Compute ln |W(jω)|."""
    corners, dampings = np.exp(parameters[1:].reshape(2, -1, 1))
    ratio = (omega / corners) ** 2
    section_gains = np.log((1 - ratio) ** 2 + 4 * dampings**2 * ratio) / 2
    return np.asarray(parameters[0] + section_gains[:_SECTIONS].sum(axis=0) - section_gains[_SECTIONS:].sum(axis=0))
