"""Ljung's model-error model: how much of a model's residual its inputs still explain, and how surely.

The residual e = y − Ĝ·u is fitted as Δ·u + w by generalised least squares, with w an autoregression.
Δ is an impulse response: free at each lag near the dead time, and in ever longer straight pieces away from it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from plant_sim.identify import DataError
from plant_sim.identify.noise import CONFIDENCE, spectrum_degrees, whitened, whitening_filter
from plant_sim.identify.output_error import Array, free_responses
from plant_sim.linear import LinearModel

_MOST_PIECES, _FEWEST_PIECES = 60, 4
_MOST_SAMPLES = 200_000
_PASSES, _DECAYS = 5, 5
_ALLOWANCE = 1.1
"""The theory leaves out the pieces' bias and the choice of the noise's order. Alone, it covers 98.5% in trials."""


@dataclass(frozen=True)
class ErrorModel:
    """From one input to one output."""

    shapes: Array
    """A row a piece: its impulse response, from lag 1."""
    weights: Array
    covariance: Array
    degrees: int
    """Of freedom, in the estimate of the noise."""
    taps: Array
    """Of the filter that whitens the noise."""

    def response(self, angles: Array) -> NDArray[np.complex128]:
        """Δ at these frequencies, in radians a sample."""
        return np.asarray(self.weights @ self._spectra(angles))

    def radius(self, angles: Array) -> Array:
        """Of the disc about Δ that holds the true error with the stated confidence, at each frequency by itself."""
        spectra = self._spectra(angles)
        spread = self.covariance @ spectra
        total, skew = np.sum(spectra.conj() * spread, axis=0).real, np.abs(np.sum(spectra * spread, axis=0))
        # The error is a plane Gaussian. In each direction its squared length, over this, is twice an F variable.
        variances = (total + skew * np.cos(np.linspace(0, np.pi, 33)[1::2, None])) / 2 + 1e-300
        degrees = spectrum_degrees(self.degrees, self.taps, angles)
        low, high = np.zeros(len(angles)), 1e3 * total
        for _ in range(30):
            middle = (low + high) / 2
            outside = np.mean((1 + middle / (degrees * variances)) ** (-degrees / 2), axis=0) > 1 - CONFIDENCE
            low, high = np.where(outside, middle, low), np.where(outside, high, middle)
        return np.asarray(_ALLOWANCE * np.sqrt(high))

    def bound(self, angles: Array) -> Array:
        """The upper edge of the band."""
        return np.asarray(np.abs(self.response(angles)) + self.radius(angles))

    def _spectra(self, angles: Array) -> NDArray[np.complex128]:
        lags = np.arange(1, self.shapes.shape[1] + 1)
        parts = np.array_split(angles, len(angles) * len(lags) // 2_000_000 + 1)
        return np.hstack([self.shapes @ np.exp(-1j * np.outer(lags, part)) for part in parts])


def error_model(model: LinearModel, u: Array, residual: Array) -> ErrorModel:
    """Of a sampled model's first input and first output. `u` has a row an input; `residual` is NaN in gaps.

    The other inputs' errors, an offset and the initial state are fitted too, so that they are not blamed on it.
    Raises DataError if the log is too short.
    """
    u, residual = u[:, -_MOST_SAMPLES:], residual[-_MOST_SAMPLES:]
    system, samples, seen = model.system, len(residual), np.isfinite(residual)
    # Until the dead times have emptied, the output follows inputs from before the log.
    first = round(max(model.delays_s) / system.dt)
    seen[:first] = False
    pieces = min(_MOST_PIECES, seen.sum() // (8 * len(u)))
    if pieces < _FEWEST_PIECES:
        raise DataError(f"{seen.sum()} samples are too few to bound the model's error")
    free = free_responses(system.A, system.C[0], samples)
    shapes = []
    for gains, delay_s in zip(system.B.T, model.delays_s, strict=True):
        delay, pulse = round(delay_s / system.dt), np.abs(gains @ free)
        reach = delay + 1 + int(np.searchsorted(pulse.cumsum(), 0.999 * pulse.sum()))
        longest = max(min(max(round(2.5 * reach), pieces), samples // 3), delay + 2)
        shapes.append(_pieces(delay + int(np.searchsorted(pulse.cumsum(), 0.01 * pulse.sum())), longest, pieces))
    # The error has a state of its own at the start, with modes that the model does not know.
    lags = np.geomspace(1, max(s.shape[1] for s in shapes) / 8, _DECAYS)
    decays = np.exp(-np.minimum(np.arange(samples) / lags[:, None], 200))
    moves = (u - u[:, :1]) / (u.std(axis=1, keepdims=True) + 1e-300)
    basis = np.vstack(
        [
            *(
                signal.oaconvolve(np.pad(s, ((0, 0), (1, 0))), row[None], axes=1)[:, :samples]
                for s, row in zip(shapes, moves, strict=True)
            ),
            strongest(np.pad(np.vstack([free / np.abs(free).max(), decays]), ((0, 0), (first, 0)))[:, :samples]),
            np.ones(samples),
        ]
    )[:, seen]
    weights, covariance, degrees, taps = _generalised_fit(basis, residual[seen])
    own, scale = slice(len(shapes[0])), u[0].std() + 1e-300
    return ErrorModel(shapes[0], weights[own] / scale, covariance[own, own] / scale**2, degrees, taps)


def strongest(rows: Array, least: float = 1e-8) -> Array:
    """Orthonormal rows that span these, but for what has less than the `least` share of the most energy."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > least * values.max()
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T @ rows)


def _pieces(onset: int, longest: int, count: int) -> Array:
    """About `count` triangles over `longest` lags. They are one lag wide at `onset`, and widen either side of it."""
    onset = min(onset, longest - 1)
    for growth in np.geomspace(1e-3, 3, 80):
        distances = np.cumsum(np.floor(np.minimum((1 + growth) ** np.arange(min(4 * count, 300)), longest)))
        knots = np.unique(
            np.clip(np.concatenate([onset - distances, [onset, 0, longest], onset + distances]), 0, longest - 1)
        )
        if len(knots) <= count and distances[-1] >= longest:
            break
    return np.array([np.interp(np.arange(longest), knots, row) for row in np.eye(len(knots))])


def _generalised_fit(basis: Array, target: Array) -> tuple[Array, Array, int, Array]:
    """(weights, their covariance, degrees of freedom, the noise's filter). What was never excited is vastly vague."""
    taps, short = np.ones(1), len(target) < 100 * len(basis)
    for _ in range(_PASSES if short else 2):
        rows, wanted, used = whitened(taps, basis), whitened(taps, target), taps
        gram = rows @ rows.T
        scale = np.sqrt(np.maximum(np.diag(gram), 1e-20 * np.diag(gram).max()))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        root = (vectors / np.sqrt(np.maximum(values, 1e-13))).T / scale
        weights = root.T @ (root @ (rows @ wanted))
        degrees = max(len(wanted) - len(rows) - len(used) + 1, 2)
        root *= np.sqrt(np.sum((wanted - weights @ rows) ** 2) / degrees)
        taps = whitening_filter(target - weights @ basis, root @ basis if short else None)
    return weights, root.T @ root, degrees, used
