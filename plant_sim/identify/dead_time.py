"""A first estimate of each input's dead time, trying every delay at once by cross-correlation."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.signal import lfilter

from plant_sim.identify.output_error import Array, delayed

_SWEEPS = 3


def first_delays(u: Array, y: Array, longest: int) -> tuple[int, ...]:
    """For each row of `u`, the delay in samples at which a second-order lag explains the most of `y`.

    The inputs take turns, each against what the others leave unexplained. `y` has no gaps.
    """
    samples = u.shape[1]
    poles = np.exp(-1 / np.geomspace(0.4, samples / 4, max(8, round(2.5 * np.log(samples)))))
    delays, terms = [0] * len(u), [np.zeros((2, samples)) for _ in u]
    for _ in range(_SWEEPS if len(u) > 1 else 1):
        for i, signal in enumerate(u):
            basis = np.vstack([*terms, np.ones(samples)])
            weights = np.linalg.lstsq(basis @ basis.T, basis @ y.T, rcond=1e-12)[0]
            weights[2 * i : 2 * i + 2] = 0
            rest = y - weights.T @ basis
            rest -= rest.mean(axis=1, keepdims=True)
            explained = np.array([_explained(_lagged(signal, pole), rest, longest) for pole in poles])
            best, delays[i] = divmod(int(explained.argmax()), longest + 1)
            terms[i] = delayed(_lagged(signal, poles[best]), (delays[i],) * 2)
    return tuple(delays)


def _lagged(signal: Array, pole: float) -> Array:
    """The signal's change since its first sample, through one lag and through two."""
    once = lfilter([0, 1 - pole], [1, -pole], signal - signal[0])
    return np.array([once, lfilter([1 - pole], [1, -pole], once)])


def _explained(terms: Array, y: Array, longest: int) -> Array:
    """For each delay up to `longest`: the sum of squares of `y` that the two delayed terms and a constant explain."""
    samples = y.shape[1]
    size = fft.next_fast_len(samples + longest, real=True)
    cross = fft.irfft(fft.rfft(terms, size).conj()[:, None] * fft.rfft(y, size), size)[..., : longest + 1]
    last = samples - 1 - np.arange(longest + 1)
    sums = terms.cumsum(axis=1)[:, last]
    a, b, c = ((terms[i] * terms[j]).cumsum()[last] - sums[i] * sums[j] / samples for i, j in ((0, 0), (0, 1), (1, 1)))
    a, c = a * (1 + 1e-9) + 1e-9, c * (1 + 1e-9) + 1e-9
    return np.asarray(
        (c * cross[0] ** 2 - 2 * b * cross[0] * cross[1] + a * cross[1] ** 2).sum(axis=0) / (a * c - b * b)
    )
