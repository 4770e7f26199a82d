"""A first estimate of each input's dead time, trying every delay at once by cross-correlation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.signal import lfilter

from plant_sim.identify.output_error import Array, delayed

_SWEEPS = 3
_DRIFT = 0.8


@dataclass(frozen=True)
class Guess:
    delays: tuple[int, ...]
    span: float
    """The longest dead time plus time constant, in samples."""
    memory: float
    """How well what is left unexplained correlates with itself one sample later."""


def first_guesses(u: Array, y: Array, longest: int) -> list[Guess]:
    """From the signals as they are and, if drift could have misled that guess, from their changes. `y` has no gaps."""
    plain = _guess(u, y, longest)
    if plain.memory < _DRIFT:
        return [plain]
    whitened = _guess(u[:, 1:] - plain.memory * u[:, :-1], y[:, 1:] - plain.memory * y[:, :-1], longest)
    return [plain] if whitened.delays == plain.delays else [plain, whitened]


def _guess(u: Array, y: Array, longest: int) -> Guess:
    """For each row of `u`, the delay at which a second-order lag explains the most of `y`.

    The inputs take turns, each against what the others leave unexplained.
    """
    samples = u.shape[1]
    lags = np.geomspace(0.4, samples / 4, max(8, round(2.5 * np.log(samples))))
    delays, spans, terms = [0] * len(u), [0.0] * len(u), [np.zeros((2, samples)) for _ in u]
    for _ in range(_SWEEPS if len(u) > 1 else 1):
        before = delays[:]
        for i, signal in enumerate(u):
            rest = _unexplained(y, terms, i)
            explained = np.array([_explained(_lagged(signal, lag), rest, longest) for lag in lags])
            best, delays[i] = divmod(int(explained.argmax()), longest + 1)
            terms[i], spans[i] = delayed(_lagged(signal, lags[best]), (delays[i],) * 2), delays[i] + lags[best]
        if delays == before:
            break
    return Guess(tuple(delays), max(spans), memory(_unexplained(y, terms, len(u))))


def memory(errors: Array) -> float:
    """The correlation of each row with itself one sample later, pooled, and kept from 0 to just under 1."""
    return float(np.clip(np.sum(errors[:, 1:] * errors[:, :-1]) / (np.sum(errors**2) + 1e-300), 0, 0.999))


def _unexplained(y: Array, terms: list[Array], spared: int) -> Array:
    """`y` less its mean and less the share of each input's terms, but for one input's."""
    basis = np.vstack(terms)
    basis -= basis.mean(axis=1, keepdims=True)
    weights = np.linalg.lstsq(basis @ basis.T, basis @ y.T, rcond=1e-12)[0]
    weights[2 * spared : 2 * spared + 2] = 0
    return np.asarray(y - y.mean(axis=1, keepdims=True) - weights.T @ basis)


def _lagged(signal: Array, lag: float) -> Array:
    """The signal's change since its first sample, through one lag and through two."""
    pole = np.exp(-1 / lag)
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
