"""An output's samples that would mislead a fit: outliers, and the response to a move that was not logged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import lfilter

from hil.storage.logs import Floats

# An outlier is further from the median of this many samples than the span of all such medians. So it lasts one or two.
_MEDIAN_SAMPLES = 5
# It is also this many times further than all but the wildest 2% of the samples, so it is no tail of the noise.
_MIN_OUTLIER_RATIO = 5.0
_ORDINARY_SHARE = 0.98

# An input's move is hidden if it is unknown for this many samples, and comes back changed by this share of its span.
_MIN_OUTAGE_SAMPLES = 3
_MIN_HIDDEN_MOVE = 0.1
# The response to it is left out until it can be wrong by only this share of the response to the input's span.
_NEGLIGIBLE_RESPONSE = 0.005

# The rough model that tells how long that takes is fitted to at most this many samples, from this many lags and delays.
_MAX_ROUGH_SAMPLES = 2000
_ROUGH_TRIALS = 20


class HiddenMove(NamedTuple):
    """A change of an input at some unknown time, from sample `start` to sample `end`, by a `share` of its span."""

    start: int
    end: int
    share: float


def outliers(values: Floats) -> NDArray[np.intp]:
    """List the samples that leap out of an output's whole range, and straight back."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < _MEDIAN_SAMPLES:
        return known[:0]
    medians = median_filter(values[known], _MEDIAN_SAMPLES, mode="mirror")
    distances = np.abs(values[known] - medians)
    limit = max(np.ptp(medians), _MIN_OUTLIER_RATIO * np.quantile(distances, _ORDINARY_SHARE))
    # An output that otherwise stands still gives no scale to judge by.
    return known[distances > limit] if limit > 0 else known[:0]


def hidden_moves(values: Floats, is_unknown: NDArray[np.bool_]) -> list[HiddenMove]:
    """List the outages across which an input changed. Its `values` have been carried through them."""
    edges = np.flatnonzero(np.diff(is_unknown, prepend=False, append=False))
    span = np.ptp(values)
    return [
        HiddenMove(int(start), int(end), abs(values[end] - values[start]) / span)
        for start, end in zip(edges[::2], edges[1::2], strict=True)
        if end - start >= _MIN_OUTAGE_SAMPLES
        and end < len(values)
        and abs(values[end] - values[start]) > _MIN_HIDDEN_MOVE * span
    ]


def in_doubt(moves: list[HiddenMove], input_values: Floats, output_values: Floats) -> NDArray[np.bool_]:
    """Tell which samples of an output depend on just when the hidden moves were made."""
    # Moving in the middle of each outage is the guess that can be least wrong.
    guessed = input_values.copy()
    for move in moves:
        guessed[(move.start + move.end) // 2 : move.end] = input_values[move.end]
    lag, delay = _rough_response(guessed, output_values)

    is_in_doubt = np.zeros(len(output_values), bool)
    for move in moves:
        worst_error = move.share * -np.expm1(-(move.end - move.start) / lag)
        if worst_error > _NEGLIGIBLE_RESPONSE:
            decay = lag * np.log(worst_error / _NEGLIGIBLE_RESPONSE)
            is_in_doubt[move.start : move.end + int(delay + decay) + 1] = True
    return is_in_doubt


def _rough_response(input_values: Floats, output_values: Floats) -> tuple[float, float]:
    """Find the lag and the dead time, in samples, of the first-order model that fits best on a coarse grid."""
    stride = -(-len(input_values) // _MAX_ROUGH_SAMPLES)
    u = input_values[::stride] - input_values[0]
    y = output_values[::stride]
    known = np.flatnonzero(np.isfinite(y))
    if not len(known):
        return 1.0, 0.0
    centred_y = y[known] - y[known].mean()

    def explained(trial: tuple[float, int]) -> float:
        lag, delay = trial
        response = lfilter([0, 1], [1, -np.exp(-1 / lag)], u)[np.maximum(known - delay, 0)]
        response -= response.mean()
        return float((response @ centred_y) ** 2 / (response @ response)) if response.any() else 0.0

    lags = np.geomspace(1, len(u), _ROUGH_TRIALS)
    delays = np.unique(np.geomspace(1, max(len(u) / 4, 1), _ROUGH_TRIALS).astype(int)) - 1
    lag, delay = max(((float(lag), int(delay)) for lag in lags for delay in delays), key=explained)
    return lag * stride, delay * stride
