"""Whether a sequence is white, and the filter that makes it so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from plant_sim.identify.output_error import Array

CONFIDENCE = 0.99
"""Of every band, interval and test."""
_LONGEST_FILTER, _LAGS = 30, 20


@dataclass(frozen=True)
class Whiteness:
    correlations: Array
    """At lags from 1."""
    limit: float
    """What one correlation of white noise stays within."""
    p_value: float
    """The chance that white noise would look at least this coloured."""


def whiteness(residual: Array) -> Whiteness | None:
    """Ljung and Box's test about zero, so that an offset counts as colour. NaNs are gaps. None if too short."""
    seen = np.isfinite(residual)
    values, lags = np.where(seen, residual, 0.0), range(1, min(_LAGS, seen.sum() // 5) + 1)
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in lags])
    if np.count_nonzero(pairs >= 10) < 4 or not values.any():
        return None
    correlations = np.array([values[lag:] @ values[:-lag] for lag in lags]) / (values @ values)
    count, used = seen.sum(), pairs >= 10
    statistic = count * (count + 2) * np.sum(correlations[used] ** 2 / pairs[used])
    limit = special.ndtri((1 + CONFIDENCE) / 2) / np.sqrt(count)
    return Whiteness(correlations, float(limit), float(special.chdtrc(used.sum(), statistic)))


def whitening_filter(residual: Array, absorbed: Array | None = None) -> Array:
    """The taps that turn `residual` into white noise of unit variance: an autoregression, its order by Akaike.

    A fit absorbs some of the noise. `absorbed` has rows whose second moments give that part back.
    """
    longest = min(_LONGEST_FILTER, len(residual) // 15)
    moments = np.zeros((longest + 1, longest + 1))
    for row in (residual, *(() if absorbed is None else absorbed)):
        lagged = np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(row, longest + 1)[:, ::-1])
        moments += lagged.T @ lagged
    gram, moment, power, count = moments[1:, 1:], moments[0, 1:], moments[0, 0] + 1e-300, len(residual) - longest
    fits = [np.linalg.solve(gram[:n, :n] + 1e-10 * power * np.eye(n), moment[:n]) for n in range(longest + 1)]
    variances = np.array([power - fit @ moment[: len(fit)] for fit in fits]) / count
    best = int(np.argmin(count * np.log(variances) + 2 * np.arange(longest + 1)))
    return np.asarray(np.concatenate([[1.0], -fits[best]]) / np.sqrt(variances[best]))


def trusted_degrees(degrees: int, taps: int) -> int:
    """What degrees of freedom are worth when the noise's colour was estimated too, by a filter of so many taps."""
    return max(degrees // (2 * taps - 1), 2)


def spectrum_degrees(degrees: int, taps: Array, angles: Array) -> Array:
    """The same at each frequency. A narrow peak of the noise's spectrum rests on few independent samples."""
    spectrum, everywhere = (np.abs(signal.freqz(taps, worN=at)[1]) ** -2.0 for at in (angles, 8192))
    height = np.maximum(spectrum / everywhere.mean(), 1)
    return np.asarray(np.maximum(degrees / (2 * len(taps) - 1 + 3 * (height - 1)), 3))


def whitened(taps: Array, rows: Array) -> Array:
    """Along the last axis, less the samples in which the filter fills."""
    return np.asarray(signal.lfilter(taps, [1.0], rows)[..., len(taps) - 1 :])
