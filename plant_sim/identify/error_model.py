"""Ljung's model-error model: how much of a model's residual its inputs still explain, and how surely.

The residual e = y − Ĝ·u is fitted as Δ·u + w by generalised least squares, with w an autoregression.
Δ is an impulse response: free at each lag near the dead time, and in ever longer straight pieces away from it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from plant_sim.identify import TINY, DataError
from plant_sim.identify.noise import CONFIDENCE, spectrum_degrees
from plant_sim.identify.output_error import Array, free_responses
from plant_sim.identify.regression import generalised_least_squares
from plant_sim.linear import LinearModel

# Each input's Δ has at most this many pieces. More would widen the band and add little detail.
_MAX_PIECES = 60
# Fewer pieces than this cannot describe an error, so the log is refused.
_MIN_PIECES = 4
# Each piece needs this many measured samples, so that enough are left to estimate the noise.
_SAMPLES_PER_PIECE = 8
# Only this many last samples are used, which bounds the time and memory.
_MAX_SAMPLES = 200_000
# Δ lasts this many times as long as the model's own impulse response, since the plant may be slower than the model.
_LENGTH_FACTOR = 2.5
# This many exponential decays stand in for the initial state of modes that the model does not know.
_UNKNOWN_MODES = 5
# The theory leaves out the pieces' bias and the choice of the noise's order. Alone, it covers 98.5% in trials.
_RADIUS_ALLOWANCE = 1.1
# The radius is found by this many bisections, which narrow its bracket to a billionth.
_BISECTIONS = 30
# A Fourier transform is taken in parts of this many terms, which bounds its memory.
_MAX_FOURIER_TERMS = 2_000_000


@dataclass(frozen=True)
class ErrorModel:
    """The estimated additive error Δ from one input to one output, in the output's unit per unit of input."""

    shapes: Array
    """A row a piece: its impulse response, from lag 1."""
    weights: Array
    """How much of each piece Δ has."""
    covariance: Array
    """The covariance of the weights."""
    degrees: int
    """The degrees of freedom in the estimate of the noise."""
    taps: Array
    """The filter that whitens the noise."""

    def response(self, angles: Array) -> NDArray[np.complex128]:
        """Compute Δ's frequency response at `angles`, in radians a sample."""
        return np.asarray(self.weights @ self._piece_responses(angles))

    def radius(self, angles: Array) -> Array:
        """Compute the radius of the disc about Δ that holds the true error with the confidence `CONFIDENCE`.

        Args:
            angles: Frequencies in radians a sample.

        Returns:
            A radius for each. It holds at each frequency by itself, not at all of them at once.
        """
        # The estimate's error is a Gaussian in the complex plane, which these two moments describe.
        responses = self._piece_responses(angles)
        weighted = self.covariance @ responses
        variance = np.sum(responses.conj() * weighted, axis=0).real
        pseudo_variance = np.abs(np.sum(responses * weighted, axis=0))
        # In each direction its squared length, over this, is twice an F variable. The midpoint rule averages them.
        directions = np.linspace(0, np.pi, 33)[1::2, None]
        directional_variances = (variance + pseudo_variance * np.cos(directions)) / 2 + TINY
        degrees = spectrum_degrees(self.degrees, self.taps, angles)

        # Bisect for the squared radius.
        low = np.zeros(len(angles))
        high = 1e3 * variance
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            chance_outside = np.mean((1 + middle / (degrees * directional_variances)) ** (-degrees / 2), axis=0)
            too_small = chance_outside > 1 - CONFIDENCE
            low = np.where(too_small, middle, low)
            high = np.where(too_small, high, middle)
        return np.asarray(_RADIUS_ALLOWANCE * np.sqrt(high))

    def bound(self, angles: Array) -> Array:
        """Compute the upper edge of the band, |Δ| plus the radius, at `angles` in radians a sample."""
        return np.asarray(np.abs(self.response(angles)) + self.radius(angles))

    def _piece_responses(self, angles: Array) -> NDArray[np.complex128]:
        """Compute the frequency response of each piece, a row each."""
        lags = np.arange(1, self.shapes.shape[1] + 1)
        parts = np.array_split(angles, len(angles) * len(lags) // _MAX_FOURIER_TERMS + 1)
        return np.hstack([self.shapes @ np.exp(-1j * np.outer(lags, part)) for part in parts])


def error_model(model: LinearModel, u: Array, residual: Array) -> ErrorModel:
    """Estimate a model's error from its first input to its first output.

    The other inputs' errors, an offset and the initial state are fitted too, so that they are not taken for it.

    Args:
        model: A sampled model.
        u: The logged inputs, with a row an input and a column a sample.
        residual: The first output as measured, less the model's free run. It is NaN in gaps.

    Returns:
        The error and its uncertainty.

    Raises:
        DataError: The log is too short.
    """
    u = u[:, -_MAX_SAMPLES:]
    residual = residual[-_MAX_SAMPLES:]
    system = model.system
    samples = len(residual)
    usable = np.isfinite(residual)
    # Until the dead times have passed, the output follows inputs from before the log.
    longest_delay = round(max(model.delays_s) / system.dt)
    usable[:longest_delay] = False
    piece_count = min(_MAX_PIECES, usable.sum() // (_SAMPLES_PER_PIECE * len(u)))
    if piece_count < _MIN_PIECES:
        raise DataError(f"{usable.sum()} samples are too few to bound the model's error")

    model_decays = free_responses(system.A, system.C[0], samples)
    shapes = [
        _shapes_for_input(b @ model_decays, round(delay_s / system.dt), piece_count)
        for b, delay_s in zip(system.B.T, model.delays_s, strict=True)
    ]
    error_length = max(pieces.shape[1] for pieces in shapes)
    scaled_inputs = (u - u[:, :1]) / (u.std(axis=1, keepdims=True) + TINY)
    regressors = np.vstack(
        [
            *(_filter_by_pieces(row, pieces) for pieces, row in zip(shapes, scaled_inputs, strict=True)),
            _initial_state_regressors(model_decays, error_length, longest_delay),
            np.ones(samples),
        ]
    )[:, usable]
    fit = generalised_least_squares(regressors, residual[usable])

    first_input = slice(len(shapes[0]))
    input_scale = u[0].std() + TINY
    return ErrorModel(
        shapes=shapes[0],
        weights=fit.weights[first_input] / input_scale,
        covariance=fit.covariance[first_input, first_input] / input_scale**2,
        degrees=fit.degrees,
        taps=fit.taps,
    )


def strongest(rows: Array, least: float = 1e-8) -> Array:
    """Reduce some signals to their principal components.

    Args:
        rows: The signals, a row each.
        least: A component is dropped if it has less than this share of the strongest one's energy.

    Returns:
        Orthonormal rows that span the rest.
    """
    energies, vectors = np.linalg.eigh(rows @ rows.T)
    kept = energies > least * energies.max()
    return np.asarray((vectors[:, kept] / np.sqrt(energies[kept])).T @ rows)


def _shapes_for_input(impulse_response: Array, delay: int, piece_count: int) -> Array:
    """Lay out the pieces of one input's Δ, from the model's own impulse response and dead time in samples."""
    magnitude = np.abs(impulse_response)

    def lag_reaching(share_of_area: float) -> int:
        return delay + int(np.searchsorted(magnitude.cumsum(), share_of_area * magnitude.sum()))

    onset = lag_reaching(0.01)
    model_length = lag_reaching(0.999) + 1
    length = max(round(_LENGTH_FACTOR * model_length), piece_count)
    # No more than a third of the log, unless the dead time itself is longer.
    length = max(min(length, len(impulse_response) // 3), delay + 2)
    return _triangles(onset, length, piece_count)


def _triangles(onset: int, length: int, count: int) -> Array:
    """Build about `count` triangles (linear B-splines) over `length` lags, a row each.

    They are one lag wide at `onset`, and widen geometrically either side of it, as slowly as `count` allows.
    """
    onset = min(onset, length - 1)
    for growth in np.geomspace(1e-3, 3, 80):
        widths = np.floor(np.minimum((1 + growth) ** np.arange(min(4 * count, 300)), length))
        distances = np.cumsum(widths)
        knots = np.concatenate([onset - distances, [onset, 0, length], onset + distances])
        knots = np.unique(np.clip(knots, 0, length - 1))
        if len(knots) <= count and distances[-1] >= length:
            break
    return np.array([np.interp(np.arange(length), knots, heights) for heights in np.eye(len(knots))])


def _filter_by_pieces(values: Array, pieces: Array) -> Array:
    """Convolve one input with each piece, giving a row each."""
    from_lag_zero = np.pad(pieces, ((0, 0), (1, 0)))
    return np.asarray(signal.oaconvolve(from_lag_zero, values[None], axes=1)[:, : len(values)])


def _initial_state_regressors(model_decays: Array, error_length: int, delay: int) -> Array:
    """Span the transients that start at sample `delay`: the model's own, and those of modes that it does not know."""
    samples = model_decays.shape[1]
    time_constants = np.geomspace(1, error_length / 8, _UNKNOWN_MODES)
    # The exponent is capped, so that no value becomes subnormal.
    unknown_decays = np.exp(-np.minimum(np.arange(samples) / time_constants[:, None], 200))
    decays = np.vstack([model_decays / np.abs(model_decays).max(), unknown_decays])
    return strongest(np.pad(decays, ((0, 0), (delay, 0)))[:, :samples])
