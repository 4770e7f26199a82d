"""A first estimate of each input's dead time, trying every delay at once by cross-correlation.

Signals here have a row a channel and a column a sample. Delays and time constants are in samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.signal import lfilter

from plant_sim.identify import TINY
from plant_sim.identify.output_error import Array, delayed

# With several inputs, each is fitted in turn at most this many times. The result is only a start for the search.
_MAX_SWEEPS = 3
# A residual whose autocorrelation at one sample is at least this is drifting.
_DRIFT_AUTOCORRELATION = 0.8
# Each input is a regressor twice: through one first-order lag, and through two.
_TERMS_PER_INPUT = 2
# Keeps the two terms' Gram matrix invertible where they are alike, or zero.
_RIDGE = 1e-9


@dataclass(frozen=True)
class DelayGuess:
    """The dead times at which simple lags explain the outputs best."""

    delays: tuple[int, ...]
    response_time: float
    """The longest dead time plus time constant."""
    residual_autocorrelation: float
    """How well what is left unexplained correlates with itself one sample later."""


def first_guesses(u: Array, y: Array, max_delay: int) -> list[DelayGuess]:
    """Guess the dead times from the signals as they are and, if drift could have misled that, from their changes.

    `y` must have no gaps.
    """
    plain = _guess(u, y, max_delay)
    drift = plain.residual_autocorrelation
    if drift < _DRIFT_AUTOCORRELATION:
        return [plain]
    # Prewhitening: the same filter on inputs and outputs removes the drift and keeps the dead times.
    prewhitened = _guess(u[:, 1:] - drift * u[:, :-1], y[:, 1:] - drift * y[:, :-1], max_delay)
    if prewhitened.delays == plain.delays:
        return [plain]
    return [plain, prewhitened]


def lag_one_autocorrelation(errors: Array) -> float:
    """Correlate each row with itself one sample later. The result is pooled, and kept from 0 to just under 1."""
    correlation = np.sum(errors[:, 1:] * errors[:, :-1]) / (np.sum(errors**2) + TINY)
    return float(np.clip(correlation, 0, 0.999))


def _guess(u: Array, y: Array, max_delay: int) -> DelayGuess:
    """Find, for each input, the delay at which a second-order lag explains the most of `y`.

    This is backfitting: the inputs take turns, each against what the others leave unexplained.
    """
    inputs, samples = u.shape
    time_constants = np.geomspace(0.4, samples / 4, num=max(8, round(2.5 * np.log(samples))))
    delays = [0] * inputs
    response_times = [0.0] * inputs
    terms = [np.zeros((_TERMS_PER_INPUT, samples)) for _ in range(inputs)]
    for _ in range(_MAX_SWEEPS if inputs > 1 else 1):
        previous_delays = delays.copy()
        for i, signal in enumerate(u):
            residual = _residual(y, terms, except_input=i)
            # A row a time constant, and a column a delay.
            lagged = (_lag_terms(signal, tau) for tau in time_constants)
            explained = np.array([explained_by_delay(pair, residual, max_delay) for pair in lagged])
            best_row, delay = divmod(int(explained.argmax()), max_delay + 1)
            delays[i] = delay
            response_times[i] = delay + time_constants[best_row]
            terms[i] = delayed(_lag_terms(signal, time_constants[best_row]), (delay,) * _TERMS_PER_INPUT)
        if delays == previous_delays:
            break
    return DelayGuess(tuple(delays), max(response_times), lag_one_autocorrelation(_residual(y, terms)))


def _residual(y: Array, terms: list[Array], except_input: int | None = None) -> Array:
    """Regress `y` on every input's terms, and subtract its mean and the share of each input but `except_input`."""
    regressors = np.vstack(terms)
    regressors -= regressors.mean(axis=1, keepdims=True)
    weights = np.linalg.lstsq(regressors @ regressors.T, regressors @ y.T, rcond=1e-12)[0]
    if except_input is not None:
        first = _TERMS_PER_INPUT * except_input
        weights[first : first + _TERMS_PER_INPUT] = 0
    return np.asarray(y - y.mean(axis=1, keepdims=True) - weights.T @ regressors)


def _lag_terms(signal: Array, time_constant: float) -> Array:
    """Filter the signal's change since its first sample through one first-order lag, and through two."""
    pole = np.exp(-1 / time_constant)
    once = lfilter([0, 1 - pole], [1, -pole], signal - signal[0])
    twice = lfilter([1 - pole], [1, -pole], once)
    return np.array([once, twice])


def explained_by_delay(terms: Array, y: Array, max_delay: int) -> Array:
    """Compute, for each delay up to `max_delay`, the sum of squares of `y` that two delayed terms explain.

    It is mᵀ·G⁻¹·m. The terms' cross-correlations m with `y` come from one FFT, and their Gram matrix
    G = [[a, b], [b, c]] from running sums, so that no delay needs a regression of its own.
    """
    samples = y.shape[1]
    size = fft.next_fast_len(samples + max_delay, real=True)
    cross = fft.irfft(fft.rfft(terms, size).conj()[:, None] * fft.rfft(y, size), size)[..., : max_delay + 1]
    # A delay pushes the end of each term out of the data. This is the last sample that stays in.
    last = samples - 1 - np.arange(max_delay + 1)
    sums = terms.cumsum(axis=1)[:, last]

    def centred_product(i: int, j: int) -> Array:
        return np.asarray((terms[i] * terms[j]).cumsum()[last] - sums[i] * sums[j] / samples)

    a = centred_product(0, 0) * (1 + _RIDGE) + _RIDGE
    b = centred_product(0, 1)
    c = centred_product(1, 1) * (1 + _RIDGE) + _RIDGE
    determinant = a * c - b * b
    by_output = c * cross[0] ** 2 - 2 * b * cross[0] * cross[1] + a * cross[1] ** 2
    return np.asarray(by_output.sum(axis=0) / determinant)
