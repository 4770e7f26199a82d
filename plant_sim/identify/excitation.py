"""How a log's inputs move: where they start, and whether some moves can be kept from the fit to test it on."""

from __future__ import annotations

import numpy as np

from plant_sim.identify.output_error import Array

# A swing goes from below to above the middle of an input's range, or back, by this share of that range each way.
_SWING = 0.1
# The fitted part needs two swings up and two down. The part that is kept back needs one of each.
_SWINGS_TO_FIT = 4
_SWINGS_TO_TEST = 2
# A part in which an input covers less than this share of its whole range has not moved it: that is noise.
_LEAST_RANGE = 0.2
# A baseline only jitters if its changes from sample to sample are this large beside its spread. White noise has √2.
_JITTER = 1.0
_FEWEST_BASELINE_SAMPLES = 5


def last_third_start(samples: int) -> int:
    """Return the first sample of a log's last third."""
    return 2 * samples // 3


def has_moves_to_spare(u: Array) -> bool:
    """Tell whether the first two thirds of the inputs are enough to fit on, and the last third enough to test on.

    Args:
        u: The inputs, with a row an input. Each must move in the first part. In each part, one must swing to and fro.
    """
    fitted, tested = np.split(u, [last_third_start(u.shape[1])], axis=1)
    least_ranges = _LEAST_RANGE * np.ptp(u, axis=1)
    return bool(
        (np.ptp(fitted, axis=1) > least_ranges).all()
        and max(map(_swings, fitted, least_ranges)) >= _SWINGS_TO_FIT
        and max(map(_swings, tested, least_ranges)) >= _SWINGS_TO_TEST
    )


def with_steady_first_row(u: Array) -> Array:
    """Take the noise out of the inputs' first row, since a model takes that as their value for all time before.

    Args:
        u: The inputs, with a row a sample.

    Returns:
        A copy. An input whose baseline only jitters starts at the mean of that baseline.
    """
    steadied = u.astype(float)
    for column, values in enumerate(u.T):
        first_move = np.argmax(np.abs(values - values[0]) > _LEAST_RANGE * np.ptp(values))
        baseline = values[:first_move]
        if len(baseline) > _FEWEST_BASELINE_SAMPLES and np.diff(baseline).std() > _JITTER * baseline.std():
            steadied[0, column] = baseline.mean()
    return steadied


def _swings(values: Array, least_range: float) -> int:
    extent = np.ptp(values)
    if extent <= least_range:
        return 0
    from_middle = values - (values.min() + extent / 2)
    sides = np.sign(from_middle[np.abs(from_middle) > _SWING * extent])
    return int(np.count_nonzero(np.diff(sides)))
