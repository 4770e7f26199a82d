"""How fast an error dies away, from its samples alone.

The slope of its logarithm misleads where two modes nearly cancel, or where it swings through zero.
So the error is first fitted as a sum of exponentials, and the slowest that matters gives the rate.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.core.arrays import ComplexArray, FloatArray

# Slow modes that stay below this fraction of the largest error are part of the floor.
_MATTERS = 0.02

# A fit may be off by this fraction of the largest error, at any sample.
_WORST_MISFIT = 0.005

# The fit covers this many times what the error takes to stay below `_MATTERS`.
_STRETCH = 6

# A fit takes between these numbers of samples, and has at most so many modes.
_FEWEST_SAMPLES = 12
_MOST_SAMPLES = 200
_MOST_MODES = 12

# A singular value, or an error, stands clear of noise at this multiple of the floor.
_ABOVE_FLOOR = 10.0

# Block means that keep less than this fraction of the error have averaged the error itself away.
_LEAST_KEPT = 0.25

# A singular value below this fraction of the largest is round-off.
_ROUND_OFF = 1e-9

# A repeated pole is split by this much, so that it fits as two.
_POLE_SPLIT = 1e-7

# This stands in for zero under a logarithm.
_SMALLEST = 1e-12


def decay_rate(errors: FloatArray, sample_time_s: float) -> float | None:
    """Return the rate in 1/s at which signed errors, a row for each tick, die away.

    It is about zero, or less, if they stay or grow. It is None where there is no error, or no number, to go by.
    """
    if len(errors) < 2 or not errors.any() or not np.isfinite(errors).all():
        return None
    errors = errors / np.abs(errors).max()
    size = np.linalg.norm(errors, axis=1)
    errors = errors / size.max()
    size = size / size.max()
    peak = int(size.argmax())
    if peak > len(size) // 2:
        # An error that is largest late in the run has not decayed, however fast it drops from there.
        return _log_slope(size, None) / sample_time_s
    fall_ticks = int(np.flatnonzero(size >= _MATTERS)[-1]) + 1 - peak
    fitted_ticks = max(_STRETCH * fall_ticks, 2 * _FEWEST_SAMPLES)
    rate = _slowest_mode(errors[peak : peak + fitted_ticks])
    if rate is None:
        # Noise averages out of the signed errors, and a lasting offset does not.
        has_stalled = np.linalg.norm(_last_tenth(errors).mean(axis=0)) >= _MATTERS
        rate = _log_slope(size, None if has_stalled else peak)
    return rate / sample_time_s


def _last_tenth(values: FloatArray) -> FloatArray:
    return values[-max(len(values) // 10, 1) :]


def _slowest_mode(errors: FloatArray) -> float | None:
    """Return its rate in 1/tick, or None unless a few exponentials explain the errors."""
    if len(errors) < _FEWEST_SAMPLES:
        return None
    # The mean over a block of ticks has the same modes, and less noise.
    block = math.ceil(len(errors) / _MOST_SAMPLES)
    samples = errors[: len(errors) // block * block].reshape(-1, block, errors.shape[1]).mean(axis=1)
    if np.linalg.norm(samples, axis=1).max() < _LEAST_KEPT:
        return None
    exponents = _exponents(samples)
    if not len(exponents):
        return None
    partial_sums = _partial_fits(samples, exponents)
    # The slowest modes are left out if, added up, they stay small. A complex pair is never split.
    ends_a_pair = np.append(np.diff(exponents.real), 1) != 0
    is_small = np.linalg.norm(partial_sums, axis=2).max(axis=1) < _MATTERS
    slowest = int(np.flatnonzero(is_small & ends_a_pair).max(initial=-1)) + 1
    misfit = np.linalg.norm(partial_sums[-1] - samples, axis=1).max()
    if slowest == len(exponents) or misfit > _WORST_MISFIT:
        return None
    return -float(exponents[slowest].real) / block


def _exponents(samples: FloatArray) -> ComplexArray:
    """Find the logarithm of each mode's pole by the matrix pencil method, slowest first."""
    width = len(samples) // 2
    hankel = sliding_window_view(samples, width, 0).reshape(-1, width)
    _, singular_values, shapes = np.linalg.svd(hankel, full_matrices=False)
    floor = max(_ABOVE_FLOOR * np.median(singular_values), _ROUND_OFF * singular_values[0])
    order = min(int(np.sum(singular_values > floor)), _MOST_MODES)
    if not order:
        return np.zeros(0, complex)
    subspace = shapes[:order].T
    poles = np.linalg.eigvals(np.linalg.lstsq(subspace[:-1], subspace[1:])[0]).astype(complex)
    exponents = np.log(np.where(np.abs(poles) < _SMALLEST, _SMALLEST, poles))
    return np.asarray(exponents[np.argsort(-exponents.real)])


def _partial_fits(samples: FloatArray, exponents: ComplexArray) -> ComplexArray:
    """Fit the modes to the samples, and return the sum of the first one, of the first two, and so on."""
    # Each mode is scaled to 1 where it is largest.
    steps = np.arange(len(samples))[:, None] - (len(samples) - 1) * (exponents.real > 0)
    modes = np.exp((exponents - _POLE_SPLIT * np.arange(len(exponents))) * steps)
    weights = np.linalg.lstsq(modes, samples.astype(complex))[0]
    return np.cumsum(modes.T[:, :, None] * weights[:, None, :], axis=0)


def _log_slope(size: FloatArray, peak: int | None) -> float:
    """Return the rate in 1/tick of the error's upper envelope, from its peak until it is near its final level.

    An error that does not fall to a tenth and stay there is fitted as it is, over the whole run.
    """
    floor = float(np.sqrt(np.mean(_last_tenth(size) ** 2)))
    if peak is not None and _ABOVE_FLOOR * floor < 1:
        envelope = np.maximum.accumulate(size[peak:][::-1])[::-1]
        lowest = max(min(_ABOVE_FLOOR * floor, math.sqrt(floor)), _MATTERS)
        size = envelope[: np.count_nonzero(envelope > lowest) + 1]
    else:
        size = np.maximum(size, _MATTERS * size[0])
    return -float(np.polyfit(np.arange(len(size)), np.log(np.maximum(size, _SMALLEST)), 1)[0])
