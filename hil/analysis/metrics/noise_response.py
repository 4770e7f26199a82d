"""Taking the sensors' noise out of an estimate's error, so that the error's own decay can be measured.

The rig made the noise, so it knows every sample of it. The error e of a linear estimator obeys an ARX model,

    e[k] = Σ aᵢ e[k − i] + Σ bⱼ noise[k − j]

which least squares finds from the trace. What that model makes of the noise alone is then subtracted.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.core.arrays import FloatArray

# The model's order: room for the slow modes of an observer, and for those of a plant that it has wrong.
_LAGS = 10

# A fit needs this many ticks for each of its coefficients.
_TICKS_PER_COEFFICIENT = 3

# Only the start of a long run is treated. A decay that lasts longer averages the noise away by itself.
_MOST_TICKS = 2000

# A step in a stimulus breaks the model for a few ticks. So the fit is repeated on this share of them, the best.
_KEPT_SHARE = 0.85
_FITS = 3

# The model is believed only if what it leaves unexplained is below this share of the noise's effect, rms.
_MOST_UNEXPLAINED = 0.02

# Noise that moves the estimate by more than this share of its largest error is part of the error, and stays.
_LARGEST_EFFECT = 0.1


def without_noise_response(errors: FloatArray, noise: FloatArray) -> FloatArray:
    """Return the errors as they would have been with perfect sensors, or unchanged if no linear model explains them.

    Args:
        errors: Signed, with a row for each tick and a column for each point of a profile.
        noise: Each reading less its true value, with a row for each tick and a column for each noisy sensor.
    """
    ticks = min(len(errors), _MOST_TICKS)
    coefficient_count = _LAGS + (_LAGS + 1) * noise.shape[1]
    is_usable = noise.any() and errors.any() and np.isfinite(errors).all()
    if not is_usable or ticks < _LAGS + _TICKS_PER_COEFFICIENT * coefficient_count:
        return errors
    noise_history = np.hstack([_history(column / (column.std() or 1.0)) for column in noise[:ticks].T])
    largest = np.abs(errors).max()

    cleaned = errors.copy()
    for column in cleaned[:ticks].T:
        response = _noise_response(column / largest, noise_history)
        if response is None:
            return errors
        column -= largest * response
    return cleaned


def _history(values: FloatArray) -> FloatArray:
    """Return a row for each tick: the values from `_LAGS` ticks ago until now, with zeros before the start."""
    return sliding_window_view(np.pad(values, (_LAGS, 0)), _LAGS + 1)


def _noise_response(error: FloatArray, noise_history: FloatArray) -> FloatArray | None:
    """Return the part of one error, whose peak is at most 1, that the noise caused. None if that is in doubt."""
    regressors = np.hstack([_history(error)[:, :-1], noise_history])[_LAGS:]
    targets = error[_LAGS:]
    kept = np.arange(len(targets))
    for _ in range(_FITS):
        coefficients = np.linalg.lstsq(regressors[kept], targets[kept])[0]
        misfits = np.abs(regressors @ coefficients - targets)
        kept = np.argsort(misfits)[: round(_KEPT_SHARE * len(targets))]

    feedback = coefficients[:_LAGS]
    response = np.pad(noise_history @ coefficients[_LAGS:], (_LAGS, 0))
    if np.linalg.norm(misfits[kept]) > _MOST_UNEXPLAINED * np.linalg.norm(response):
        return None
    for tick in range(_LAGS, len(response)):
        response[tick] += feedback @ response[tick - _LAGS : tick]
        if abs(response[tick]) > _LARGEST_EFFECT:
            return None
    return np.asarray(response[_LAGS:])
