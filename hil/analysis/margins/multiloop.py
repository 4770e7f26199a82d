"""The disk margin for independent, simultaneous changes at all actuators.

It is 1 / max μ(S − I/2). For up to three actuators, μ equals the largest singular value under the best diagonal
scaling. For more, that value is an upper bound on μ, so the margin errs on the safe side.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from hil.core.arrays import ComplexArray, FloatArray

# The search ends when rescaling the highest frequency lowers it by less than this fraction.
_CONVERGED = 1e-5
_MOST_ROUNDS = 60

# Scales stay within e to this power, which leaves a one-way coupling far below round-off in the margin.
_LARGEST_LOG_SCALE = 30.0


def best_scalings(sensitivity: ComplexArray) -> FloatArray:
    """Find a diagonal scaling at each frequency that is the best one wherever μ is near its peak.

    Args:
        sensitivity: The input sensitivity matrix at each frequency.

    Returns:
        The logarithm of each actuator's scale, a row for each frequency.
    """
    matrices = sensitivity - np.eye(sensitivity.shape[1]) / 2
    log_scales = np.zeros(sensitivity.shape[:2])
    bounds = _scaled_gains(matrices, log_scales)
    for _ in range(_MOST_ROUNDS):
        peak = int(bounds.argmax())
        highest = bounds[peak]
        candidate = _best_scaling(matrices[peak], log_scales[peak])
        # A scaling that suits one frequency suits its neighbours too.
        rescaled = _scaled_gains(matrices, np.broadcast_to(candidate, log_scales.shape))
        improved = rescaled < bounds
        log_scales[improved] = candidate
        bounds[improved] = rescaled[improved]
        if bounds[peak] > (1 - _CONVERGED) * highest:
            break
    return log_scales


def disk_margin(sensitivity: ComplexArray, log_scales: FloatArray) -> float:
    """Compute the margin from the input sensitivity matrix at each frequency, under those scalings."""
    return float(1 / _scaled_gains(sensitivity - np.eye(sensitivity.shape[1]) / 2, log_scales).max())


def _scaled(matrices: ComplexArray, log_scales: FloatArray) -> ComplexArray:
    return np.asarray(matrices * np.exp(log_scales[..., :, None] - log_scales[..., None, :]))


def _scaled_gains(matrices: ComplexArray, log_scales: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.svd(_scaled(matrices, log_scales), compute_uv=False)[:, 0])


def _best_scaling(matrix: ComplexArray, start: FloatArray) -> FloatArray:
    """The logarithm of the largest singular value is convex in the logarithms of the scales."""

    def log_gain_and_gradient(log_scales: FloatArray) -> tuple[float, FloatArray]:
        left, values, right = np.linalg.svd(_scaled(matrix, log_scales))
        return float(np.log(values[0])), np.abs(left[:, 0]) ** 2 - np.abs(right[0]) ** 2

    limits = [(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)] * len(start)
    return np.asarray(optimize.minimize(log_gain_and_gradient, start, jac=True, method="L-BFGS-B", bounds=limits).x)
