"""How fast an error dies away, from its samples alone.

The slope of its logarithm misleads where two modes nearly cancel, or where it swings through zero.
So the error is first fitted as a sum of exponentials, and the slowest that matters gives the rate.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.compat.v1.record import ComplexArray, FloatArray

# Slow modes that stay below this fraction of the largest error are part of the floor.
SIGNIFICANT = 0.02
# A fit may miss no sample by more than this fraction of the largest error.
WORST_MISFIT = 0.005
# The fit covers this many times what the error takes to stay below SIGNIFICANT.
FIT_LENGTH_RATIO = 6
# Fewer samples than this are not fitted.
FEWEST_SAMPLES = 12
# More samples than this are averaged in blocks.
MOST_SAMPLES = 200
# If averaging leaves less than this fraction of the largest error, it has removed the error itself.
LEAST_AFTER_AVERAGING = 0.25
# The fit has at most this many exponentials.
MOST_MODES = 12
# A value stands out from the floor when it is this many times as large.
ABOVE_FLOOR = 10.0
# A singular value below this fraction of the largest is rounding error.
RANK_TOLERANCE = 1e-9
# Each pole's rate a tick is moved by a different multiple of this, so that a repeated pole fits as two.
POLE_SPLIT = 1e-7
# Stands in for zero under a logarithm.
SMALLEST = 1e-12


def decay_rate(errors: FloatArray, sample_time_s: float) -> float | None:
    """Compute the decay rate a second of signed errors, which have a row a tick.

    Returns:
        About zero, or less, if they stay or grow. None where there is no error, or no number, to measure it by.
    """
    if len(errors) < 2 or not errors.any() or not np.isfinite(errors).all():
        return None
    errors = errors / np.abs(errors).max()
    size = np.linalg.norm(errors, axis=1)
    peak_tick = int(size.argmax())
    errors = errors / size.max()
    size = size / size.max()
    # An error that is largest late in the run has not decayed, however fast it drops from there.
    if peak_tick > len(size) // 2:
        return _log_slope(size, None) / sample_time_s
    fall_ticks = int(np.flatnonzero(size >= SIGNIFICANT)[-1]) + 1 - peak_tick
    rate = _slowest_mode(errors[peak_tick:][: max(FIT_LENGTH_RATIO * fall_ticks, 2 * FEWEST_SAMPLES)])
    if rate is None:
        rate = _log_slope(size, peak_tick)
    return rate / sample_time_s


def _slowest_mode(errors: FloatArray) -> float | None:
    """Find the rate a tick of the slowest mode that matters. None unless a few exponentials explain the errors."""
    if len(errors) < FEWEST_SAMPLES:
        return None
    # The mean over a block of ticks has the same modes, and less noise.
    block = math.ceil(len(errors) / MOST_SAMPLES)
    samples = errors[: len(errors) // block * block].reshape(-1, block, errors.shape[1]).mean(axis=1)
    if np.linalg.norm(samples, axis=1).max() < LEAST_AFTER_AVERAGING:
        return None
    log_poles = _log_poles(samples)
    order = len(log_poles)
    if not order:
        return None
    # Each mode is scaled to 1 where it is largest.
    steps = np.arange(len(samples))[:, None] - (len(samples) - 1) * (log_poles.real > 0)
    modes = np.exp((log_poles - POLE_SPLIT * np.arange(order)) * steps)
    weights = np.linalg.lstsq(modes, samples.astype(complex))[0]
    partial_sums = np.cumsum(modes.T[:, :, None] * weights[:, None, :], axis=0)
    # The slowest modes are left out if, added up, they stay small.
    ends_a_pair = np.append(np.diff(log_poles.real), 1) != 0
    small = np.flatnonzero((np.linalg.norm(partial_sums, axis=2).max(axis=1) < SIGNIFICANT) & ends_a_pair)
    slowest = small[-1] + 1 if len(small) else 0
    if slowest == order or np.linalg.norm(partial_sums[-1] - samples, axis=1).max() > WORST_MISFIT:
        return None
    return -float(log_poles[slowest].real) / block


def _log_poles(samples: FloatArray) -> ComplexArray:
    """Find the logarithms of the samples' poles by the matrix pencil method, slowest first."""
    width = len(samples) // 2
    hankel = sliding_window_view(samples, width, 0).reshape(-1, width)
    _, singular_values, shapes = np.linalg.svd(hankel, full_matrices=False)
    floor = max(ABOVE_FLOOR * np.median(singular_values), RANK_TOLERANCE * singular_values[0])
    order = min(int(np.sum(singular_values > floor)), MOST_MODES)
    if not order:
        return np.zeros(0, complex)
    subspace = shapes[:order].T
    poles = np.linalg.eigvals(np.linalg.lstsq(subspace[:-1], subspace[1:])[0]).astype(complex)
    log_poles = np.log(np.where(np.abs(poles) < SMALLEST, SMALLEST, poles))
    return np.asarray(log_poles[np.argsort(-log_poles.real)])


def _log_slope(size: FloatArray, start: int | None) -> float:
    """Fit the rate a tick of the error's upper envelope, from `start` until it is near its final level.

    An error that does not fall to a tenth and stay there is fitted as it is, over the whole run.
    """
    last_tenth = size[-max(len(size) // 10, 1) :]
    floor = float(np.sqrt(np.mean(last_tenth**2)))
    if start is not None and ABOVE_FLOOR * floor < 1:
        envelope = np.maximum.accumulate(size[start:][::-1])[::-1]
        lowest = max(min(ABOVE_FLOOR * floor, math.sqrt(floor)), SIGNIFICANT)
        size = envelope[: np.count_nonzero(envelope > lowest) + 1]
    else:
        size = np.maximum(size, SIGNIFICANT * size[0])
    return -float(np.polyfit(np.arange(len(size)), np.log(np.maximum(size, SMALLEST)), 1)[0])
