"""How fast an error dies away, from its samples alone.

The slope of its logarithm misleads where two modes nearly cancel, or where it swings through zero.
So the error is first fitted as a sum of exponentials, and the slowest that matters gives the rate.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.core.record import Column

_MATTERS = 0.02
"""Of the largest error. Slow modes that stay below this are part of the floor."""
_WORST_MISFIT = 0.005
"""Of the largest error, at any sample."""
_STRETCH = 6
"""The fit covers this many times what the error takes to stay below `_MATTERS`."""
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_MODES = 12, 200, 12
_ABOVE_FLOOR = 10.0
_SMALLEST = 1e-12


def decay_rate(errors: Column, sample_time_s: float) -> float | None:
    """The rate a second, for signed errors with a row a tick. About zero, or less, if they stay or grow.

    None where there is no error, or no number, to measure it by.
    """
    if len(errors) < 2 or not errors.any() or not np.isfinite(errors).all():
        return None
    errors = errors / np.abs(errors).max()
    size = np.linalg.norm(errors, axis=1)
    errors, size, start = errors / size.max(), size / size.max(), int(size.argmax())
    fall = int(np.flatnonzero(size >= _MATTERS)[-1]) + 1 - start
    # An error that is largest late in the run has not decayed, however fast it drops from there.
    early = start <= len(size) // 2
    rate = _slowest_mode(errors[start:][: max(_STRETCH * fall, 2 * _FEWEST_SAMPLES)]) if early else None
    return (_log_slope(size, start if early else None) if rate is None else rate) / sample_time_s


def _slowest_mode(errors: Column) -> float | None:
    """Its rate a tick, by the matrix pencil method. None unless a few exponentials explain the errors."""
    if len(errors) < _FEWEST_SAMPLES:
        return None
    # The mean over a block of ticks has the same modes, and less noise.
    block = math.ceil(len(errors) / _MOST_SAMPLES)
    samples = errors[: len(errors) // block * block].reshape(-1, block, errors.shape[1]).mean(axis=1)
    if np.linalg.norm(samples, axis=1).max() < 0.25:
        return None  # The blocks have averaged the error itself away.
    width = len(samples) // 2
    _, values, shapes = np.linalg.svd(sliding_window_view(samples, width, 0).reshape(-1, width), full_matrices=False)
    order = min(int(np.sum(values > max(_ABOVE_FLOOR * np.median(values), 1e-9 * values[0]))), _MOST_MODES)
    if not order:
        return None
    signal = shapes[:order].T
    poles = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:])[0]).astype(complex)
    logs = np.log(np.where(np.abs(poles) < _SMALLEST, _SMALLEST, poles))
    logs = logs[np.argsort(-logs.real)]
    # Each mode is scaled to 1 where it is largest. A repeated pole is split, so that it fits as two.
    steps = np.arange(len(samples))[:, None] - (len(samples) - 1) * (logs.real > 0)
    modes = np.exp((logs - 1e-7 * np.arange(order)) * steps)
    weights = np.linalg.lstsq(modes, samples.astype(complex))[0]
    sums = np.cumsum(modes.T[:, :, None] * weights[:, None, :], axis=0)
    # The slowest modes are left out if, added up, they stay small.
    ends_a_pair = np.append(np.diff(logs.real), 1) != 0
    small = np.flatnonzero((np.linalg.norm(sums, axis=2).max(axis=1) < _MATTERS) & ends_a_pair)
    first = small[-1] + 1 if len(small) else 0
    if first == order or np.linalg.norm(sums[-1] - samples, axis=1).max() > _WORST_MISFIT:
        return None
    return -float(logs[first].real) / block


def _log_slope(size: Column, start: int | None) -> float:
    """The rate a tick of the error's upper envelope, from `start` until it is near its final level.

    An error that does not fall to a tenth and stay there is fitted as it is, over the whole run.
    """
    floor = float(np.sqrt(np.mean(size[-max(len(size) // 10, 1) :] ** 2)))
    if start is not None and _ABOVE_FLOOR * floor < 1:
        envelope = np.maximum.accumulate(size[start:][::-1])[::-1]
        low = max(min(_ABOVE_FLOOR * floor, math.sqrt(floor)), _MATTERS)
        size = envelope[: np.count_nonzero(envelope > low) + 1]
    else:
        size = np.maximum(size, _MATTERS * size[0])
    return -float(np.polyfit(np.arange(len(size)), np.log(np.maximum(size, _SMALLEST)), 1)[0])
