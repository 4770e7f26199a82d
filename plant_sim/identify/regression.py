"""Linear regression under coloured noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plant_sim.identify.noise import whitened, whitening_filter
from plant_sim.identify.output_error import Array

# With fewer samples than this for each regressor, the data is short: the fit absorbs a notable part of the noise.
_SHORT_SAMPLES_PER_REGRESSOR = 100
# On short data, the fit and the noise's model take this many passes to agree.
_SHORT_DATA_PASSES = 5
# On long data, one pass finds the noise's colour and a second uses it.
_LONG_DATA_PASSES = 2


@dataclass(frozen=True)
class Regression:
    """The weight of each regressor, and how sure it is."""

    weights: Array
    covariance: Array
    """The covariance of the weights. It is vast for a regressor that was never excited."""
    degrees: int
    """The degrees of freedom in the estimate of the noise."""
    taps: Array
    """The filter that whitened the noise."""


def generalised_least_squares(regressors: Array, target: Array) -> Regression:
    """Regress `target` on the rows of `regressors`, by the iteration of Cochrane and Orcutt.

    Each pass whitens both with the filter that the previous pass's residual gave, and fits again.
    """
    is_short = len(target) < _SHORT_SAMPLES_PER_REGRESSOR * len(regressors)
    next_taps = np.ones(1)
    for _ in range(_SHORT_DATA_PASSES if is_short else _LONG_DATA_PASSES):
        taps = next_taps
        white_regressors = whitened(taps, regressors)
        white_target = whitened(taps, target)
        inverse_root = _inverse_root(white_regressors @ white_regressors.T)
        weights = inverse_root.T @ (inverse_root @ (white_regressors @ white_target))

        degrees = max(len(white_target) - len(regressors) - len(taps) + 1, 2)
        noise_deviation = np.sqrt(np.sum((white_target - weights @ white_regressors) ** 2) / degrees)
        covariance_root = inverse_root * noise_deviation

        absorbed_noise = covariance_root @ regressors if is_short else None
        next_taps = whitening_filter(target - weights @ regressors, absorbed_noise)
    return Regression(weights, covariance_root.T @ covariance_root, degrees, taps)


def _inverse_root(gram: Array) -> Array:
    """Find R with Rᵀ·R = gram⁻¹. Floors on the scale and the eigenvalues keep it finite if `gram` is singular."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-20 * np.diag(gram).max()))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-13))).T / scale)
