"""Ljung's model-error model: how much of a model's residual its inputs still explain, and how surely.

The residual e = y − Ĝ·u is fitted as Δ·u + w by generalised least squares, with w an autoregression.
Δ is an impulse response: free at each lag near the dead time, in ever longer straight pieces away from it, and then in
exponential tails as slow as the log can show. A mode that is slower still cannot be bounded by any method.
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
from plant_sim.linear import LinearModel, delay_samples

# Each input's Δ has at most this many pieces. More would widen the band and add little detail.
_MAX_PIECES = 60
# Fewer pieces than this cannot describe an error, so the log is refused.
_MIN_PIECES = 4
# Each piece needs this many measured samples, so that enough are left to estimate the noise.
_SAMPLES_PER_PIECE = 8
# Only this many first samples are used, which bounds the time and memory.
_MAX_SAMPLES = 200_000
# The straight pieces last this many times as long as the model's own impulse response, since the plant may be slower.
_LENGTH_FACTOR = 2.5
# A log shows a mode, or a stretch of response, if it goes on for this many times as long after the first move.
_TIMES_SHOWN = 3
# Each tail is this many times as slow as the one before. A sum of them comes close to any mode in between.
_TAIL_RATIO = 2.5
# If the log does not show even the model's slowest mode, the tails are two, this far apart. They stand for errors in
# that mode's size and in its time constant.
_TWIN_RATIO = 1.2
# This many exponential decays stand in for the initial state of modes that the model does not know.
_UNKNOWN_MODES = 5
# The radius is found by this many bisections, which narrow its bracket to a billionth.
_BISECTIONS = 30
# A Fourier transform is taken in parts of this many terms, which bounds its memory.
_MAX_FOURIER_TERMS = 2_000_000


@dataclass(frozen=True)
class Pieces:
    """The impulse responses that one input's Δ is a sum of."""

    triangles: Array
    """A row each, from lag 1."""
    tail_poles: Array
    """The pole of each exponential tail, whose steady gain is 1."""
    tail_delay: int
    """The tails start this many samples after lag 1."""

    def __len__(self) -> int:
        return len(self.triangles) + len(self.tail_poles)

    def filter(self, values: Array) -> Array:
        """Convolve one input with each piece, giving a row each."""
        from_lag_zero = np.pad(self.triangles, ((0, 0), (1, 0)))
        straight = signal.oaconvolve(from_lag_zero, values[None], axes=1)[:, : len(values)]
        late = np.pad(values, (self.tail_delay + 1, 0))[: len(values)]
        return np.vstack([straight, *(signal.lfilter([1 - pole], [1, -pole], late) for pole in self.tail_poles)])

    def responses(self, angles: Array) -> NDArray[np.complex128]:
        """Compute the frequency response of each piece, a row each."""
        lags = np.arange(1, self.triangles.shape[1] + 1)
        parts = np.array_split(angles, len(angles) * len(lags) // _MAX_FOURIER_TERMS + 1)
        straight = np.hstack([self.triangles @ np.exp(-1j * np.outer(lags, part)) for part in parts])
        poles = self.tail_poles[:, None]
        tails = (1 - poles) * np.exp(-1j * angles * (self.tail_delay + 1)) / (1 - poles * np.exp(-1j * angles))
        return np.vstack([straight, tails])


@dataclass(frozen=True)
class ErrorModel:
    """The estimated additive error Δ from one input to one output, in the output's unit per unit of input."""

    pieces: Pieces
    integrates: bool
    """Whether Δ is the running sum of the pieces, as it is for a model that integrates."""
    samples: int
    """The length of the log."""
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
        return np.asarray(np.sqrt(high))

    def bound(self, angles: Array) -> Array:
        """Compute the upper edge of the band, |Δ| plus the radius, at `angles` in radians a sample."""
        return np.asarray(np.abs(self.response(angles)) + self.radius(angles))

    def band(self, angles: Array, model_gain: Array, gain_error: float) -> Array:
        """Widen `bound` to cover an error in the model's gain too, which is given as a share of `model_gain`."""
        return np.maximum(self.bound(angles), gain_error * model_gain)

    def _piece_responses(self, angles: Array) -> NDArray[np.complex128]:
        """Compute the frequency response of each piece, a row each."""
        responses = self.pieces.responses(angles)
        return responses / (1 - np.exp(-1j * angles)) if self.integrates else responses


def error_model(
    model: LinearModel, u: Array, residual: Array, *, starts_steady: bool = False, integrates: bool = False
) -> ErrorModel:
    """Estimate a model's error from its first input to its first output.

    The other inputs' errors, an offset and the initial state are fitted too, so that they are not taken for it.

    Args:
        model: A sampled model.
        u: The logged inputs, with a row an input and a column a sample.
        residual: The first output as measured, less the model's free run. It is NaN in gaps.
        starts_steady: Whether the plant was in steady state under the first inputs, so that it has no initial state.
        integrates: Whether the model has an integrator. The plant is then taken to have one too.

    Returns:
        The error and its uncertainty.

    Raises:
        DataError: The log is too short.
    """
    u = u[:, :_MAX_SAMPLES]
    residual = residual[:_MAX_SAMPLES]
    system = model.system
    samples = len(residual)
    usable = np.isfinite(residual)
    delays = delay_samples(model)
    if not starts_steady:
        # Until the dead times have passed, the output follows inputs from before the log.
        usable[: max(delays)] = False
    piece_count = min(_MAX_PIECES, usable.sum() // (_SAMPLES_PER_PIECE * len(u)))
    if piece_count < _MIN_PIECES:
        raise DataError(f"{usable.sum()} samples are too few to bound the model's error")

    moves = (u - u[:, :1]) / (u.std(axis=1, keepdims=True) + TINY)
    model_decays = free_responses(system.A, system.C[0], samples)
    impulse_responses = system.B.T @ model_decays
    radii = np.sort(np.abs(np.linalg.eigvals(system.A)))
    if integrates:
        impulse_responses = np.diff(impulse_responses, prepend=0.0)
        radii = radii[:-1]
    slowest = -1 / np.log(radii.max(initial=TINY))
    pieces = [
        _pieces_for_input(response, delay, slowest, piece_count, shown=samples - int(np.argmax(row != 0)))
        for response, delay, row in zip(impulse_responses, delays, moves, strict=True)
    ]

    drives = moves.cumsum(axis=1) if integrates else moves
    rows = [*(part.filter(drive) for part, drive in zip(pieces, drives, strict=True)), np.ones(samples)]
    if not starts_steady:
        error_length = max(part.triangles.shape[1] for part in pieces)
        rows.append(_initial_state_regressors(model_decays, error_length, max(delays)))
        if integrates:
            rows.append(np.linspace(-1, 1, samples))
    fit = generalised_least_squares(np.vstack(rows)[:, usable], residual[usable])

    first_input = slice(len(pieces[0]))
    input_scale = u[0].std() + TINY
    return ErrorModel(
        pieces=pieces[0],
        integrates=integrates,
        samples=samples,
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


def _pieces_for_input(impulse_response: Array, delay: int, slowest: float, piece_count: int, shown: int) -> Pieces:
    """Lay out the pieces of one input's Δ. All times are in samples.

    Args:
        impulse_response: The model's own, without its dead time.
        delay: That dead time.
        slowest: The model's longest time constant.
        piece_count: The most triangles.
        shown: For how long the log goes on after the input first moves.
    """
    magnitude = np.abs(impulse_response)

    def lag_reaching(share_of_area: float) -> int:
        return delay + int(np.searchsorted(magnitude.cumsum(), share_of_area * magnitude.sum()))

    onset = lag_reaching(0.01)
    model_length = lag_reaching(0.999) + 1
    length = max(round(_LENGTH_FACTOR * model_length), piece_count)
    longest_shown = max(shown - onset, 0) / _TIMES_SHOWN
    length = max(min(length, onset + round(longest_shown)), onset + 2)

    if slowest > longest_shown:
        tails = [slowest, slowest / _TWIN_RATIO]
    else:
        # The triangles follow any mode that has died away by their end.
        fastest_tail = (length - onset) / _TIMES_SHOWN
        tails = [longest_shown]
        while tails[-1] > fastest_tail:
            tails.append(tails[-1] / _TAIL_RATIO)
    return Pieces(_triangles(onset, length, piece_count), np.exp(-1 / np.array(tails)), onset)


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


def _initial_state_regressors(model_decays: Array, error_length: int, delay: int) -> Array:
    """Span the transients that start at sample `delay`: the model's own, and those of modes that it does not know."""
    samples = model_decays.shape[1]
    time_constants = np.geomspace(1, error_length / 8, _UNKNOWN_MODES)
    # The exponent is capped, so that no value becomes subnormal.
    unknown_decays = np.exp(-np.minimum(np.arange(samples) / time_constants[:, None], 200))
    decays = np.vstack([model_decays / np.abs(model_decays).max(), unknown_decays])
    return strongest(np.pad(decays, ((0, 0), (delay, 0)))[:, :samples])
