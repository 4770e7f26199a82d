"""A stable, minimum-phase weight of low order whose gain covers a bound."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from plant_sim.identify.output_error import Array

_SECTIONS = 2
_DAMPING = (0.15, 30.0)
_SHORTFALL_COST = 30.0
_HEADROOM = 1.005


def angles_for(samples: int) -> Array:
    """Frequencies in radians a sample, from well below the slowest that so many samples hold, up to Nyquist's."""
    return np.unique(np.concatenate([np.geomspace(0.3 / samples, np.pi, 500), np.linspace(0.01, np.pi, 500)]))


def covering_weight(omega: Array, bound: Array) -> tuple[Array, Array]:
    """(num, den) in s, of order four, with |W(jω)| ≥ bound at every ω given and as little above it as was found."""
    wanted = np.log(np.maximum(bound, 1e-3 * bound.max() + 1e-100))
    # Each decade counts alike, however the frequencies are spaced.
    share = np.sqrt(np.gradient(np.log(omega)))
    low, high = np.log(omega[[0, -1]])

    def excess(x: Array) -> Array:
        corners, dampings = np.exp(x[1:].reshape(2, -1, 1))
        ratio = (omega / corners) ** 2
        gains = np.log((1 - ratio) ** 2 + 4 * dampings**2 * ratio) / 2
        return np.asarray(x[0] + gains[:_SECTIONS].sum(axis=0) - gains[_SECTIONS:].sum(axis=0) - wanted)

    def cost(x: Array) -> Array:
        over = excess(x)
        return np.asarray(share * over * np.where(over < 0, _SHORTFALL_COST, 1.0))

    limits = np.transpose([(-np.inf, np.inf), *[(low, high + 2)] * 2 * _SECTIONS, *[np.log(_DAMPING)] * 2 * _SECTIONS])
    fits = []
    for places in ((0.3, 0.7), (0.5, 0.9), (0.65, 0.8)):
        corners = low + (high - low) * np.array(places)
        start = np.concatenate([[wanted.max()], corners, corners + 0.1, np.zeros(2 * _SECTIONS)])
        fits.append(optimize.least_squares(cost, start, bounds=limits, ftol=1e-3, max_nfev=60).x)
    best = min(fits, key=lambda x: np.sum((share * (excess(x) - excess(x).min())) ** 2))
    corners, dampings = np.exp(best[1:].reshape(2, -1))
    sections = [[corner**-2, 2 * damping / corner, 1.0] for corner, damping in zip(corners, dampings, strict=True)]
    gain = _HEADROOM * np.exp(best[0] - excess(best).min())
    return gain * np.polymul(*sections[:_SECTIONS]), np.polymul(*sections[_SECTIONS:])
