"""Whether a sequence is white, and the filter that makes it so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal, special

from plant_sim.identify import TINY
from plant_sim.identify.output_error import Array

# The confidence level of every band, interval and test.
CONFIDENCE = 0.99

# The whiteness test looks at lags up to this, which is the customary number.
_MAX_LAGS = 20
# It takes no more lags than one for this many samples, or its statistic would not be chi-squared.
_SAMPLES_PER_LAG = 5
# A lag counts only if gaps leave it this many pairs of samples.
_MIN_PAIRS = 10
# With fewer lags than this that count, there is no test.
_MIN_LAGS = 4

# The highest order of the autoregression that models the noise, which bounds the time that its choice takes.
_MAX_FILTER_ORDER = 30
# Each of its coefficients needs this many samples, lest it fit chance.
_SAMPLES_PER_COEFFICIENT = 15
# Its moments are summed over this many samples at a time, so that memory does not grow with the log.
_CHUNK_SAMPLES = 16_384
# Satterthwaite's rule is a first-order one, and fails where the power is wholly uncertain. Student's t has no variance
# with fewer degrees of freedom than this.
_FEWEST_DEGREES = 3


@dataclass(frozen=True)
class Whiteness:
    """The result of a test for white noise."""

    correlations: Array
    """The autocorrelation at each lag, from 1."""
    limit: float
    """What one correlation of white noise stays within."""
    p_value: float
    """The chance that white noise would look at least this coloured."""


def whiteness(residual: Array) -> Whiteness | None:
    """Test a residual for whiteness, by Ljung and Box's test about zero, so that an offset counts as colour.

    Args:
        residual: A value a sample, NaN in gaps.

    Returns:
        The result, or None if the residual is too short or all zero.
    """
    seen = np.isfinite(residual)
    count = seen.sum()
    values = np.where(seen, residual, 0.0)
    lags = range(1, min(_MAX_LAGS, count // _SAMPLES_PER_LAG) + 1)
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in lags])
    usable = pairs >= _MIN_PAIRS
    if np.count_nonzero(usable) < _MIN_LAGS or not values.any():
        return None
    correlations = np.array([values[lag:] @ values[:-lag] for lag in lags]) / (values @ values)
    statistic = count * (count + 2) * np.sum(correlations[usable] ** 2 / pairs[usable])
    normal_quantile = special.ndtri((1 + CONFIDENCE) / 2)
    chi_squared_tail = special.chdtrc(usable.sum(), statistic)
    return Whiteness(correlations, limit=float(normal_quantile / np.sqrt(count)), p_value=float(chi_squared_tail))


def whitening_filter(residual: Array, absorbed: Array | None = None) -> Array:
    """Find the taps that turn `residual` into white noise of unit variance.

    They are an autoregression by least squares, with its order chosen by Akaike's criterion.
    A fit absorbs some of the noise. `absorbed` has rows whose second moments give that part back.
    """
    max_order = min(_MAX_FILTER_ORDER, len(residual) // _SAMPLES_PER_COEFFICIENT)
    count = len(residual) - max_order
    moments = _lagged_moments([residual] if absorbed is None else [residual, *absorbed], max_order)
    energy = moments[0, 0] + TINY
    past_by_present = moments[0, 1:]
    past_by_past = moments[1:, 1:]

    fits = []
    for order in range(max_order + 1):
        ridge = 1e-10 * energy * np.eye(order)
        fits.append(np.linalg.solve(past_by_past[:order, :order] + ridge, past_by_present[:order]))
    variances = np.array([energy - fit @ past_by_present[: len(fit)] for fit in fits]) / count
    akaike = count * np.log(variances) + 2 * np.arange(max_order + 1)
    best = int(np.argmin(akaike))
    return np.asarray(np.concatenate([[1.0], -fits[best]]) / np.sqrt(variances[best]))


def whitened(taps: Array, rows: Array) -> Array:
    """Filter along the last axis, and drop the first samples, in which the filter fills."""
    return np.asarray(signal.lfilter(taps, [1.0], rows)[..., len(taps) - 1 :])


def effective_degrees(degrees: int, tap_count: int) -> int:
    """Discount degrees of freedom because the noise's colour was estimated too, by a filter of so many taps."""
    return max(degrees // (2 * tap_count - 1), 2)


def spectrum_degrees(degrees: int, taps: Array, angles: Array) -> Array:
    """Count the degrees of freedom of the noise's estimated power, at each frequency in radians a sample.

    By Satterthwaite's rule they are 2 over the variance of the power's logarithm. From N samples that variance is
    (2 + gᵀ·Γ⁻¹·g) / N, where g is the logarithm's gradient in the autoregression's coefficients and Γ⁻¹/N is their
    covariance. Gohberg and Semencul's formula gives Γ⁻¹ from the coefficients alone.
    """
    coefficients = taps / taps[0]
    order = len(taps) - 1
    phasors = np.exp(-1j * np.outer(np.arange(order + 1), angles))
    gradient = -2 * (phasors[1:] / (coefficients @ phasors + TINY)).real
    forward = np.tril(linalg.toeplitz(coefficients[:-1]))
    backward = np.tril(linalg.toeplitz(coefficients[:0:-1]))
    # It is negative only for an autoregression that is not stable, whose power is as uncertain as can be.
    from_colour = np.abs(np.sum((forward.T @ gradient) ** 2 - (backward.T @ gradient) ** 2, axis=0))
    return np.asarray(np.maximum(2 * degrees / (2 + from_colour), _FEWEST_DEGREES))


def _lagged_moments(rows: list[Array], max_lag: int) -> Array:
    """Sum, at (i, j), the products of each row's samples at lags i and j."""
    moments = np.zeros((max_lag + 1, max_lag + 1))
    for row in rows:
        windows = sliding_window_view(row, max_lag + 1)[:, ::-1]
        for first in range(0, len(windows), _CHUNK_SAMPLES):
            lagged = np.ascontiguousarray(windows[first : first + _CHUNK_SAMPLES])
            moments += lagged.T @ lagged
    return moments
