"""Whether an input only reacts to an output. A fit to such a log finds the controller's inverse, not the plant."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plant_sim.identify.output_error import Array

# The input is predicted from this many past samples, which is enough to imitate a low-order controller.
_LAGS = 8
# Only this many first samples are used, which bounds the time and memory.
_MAX_SAMPLES = 50_000
# With fewer complete windows than this, the regression would explain the input by chance.
_MIN_WINDOWS = 10 * _LAGS
# A controller moves its output at nearly every sample. An input that moves at a smaller share steps by itself.
_MIN_MOVING_SHARE = 0.7
# An input whose own past leaves less than this share of its variance unexplained has nothing more to explain.
_NEGLIGIBLE_VARIANCE = 1e-10


def feedback_share(u: Array, y: Array) -> float:
    """Measure how far an input is driven by an output, as Granger's test of causality does.

    Args:
        u: One input, a value a sample.
        y: One output at the same samples, NaN where it was not measured.

    Returns:
        Of the variance that the input's own past leaves unexplained, the share from 0 to 1 that the output up to
        that sample explains. It is 0 for a short log, and for an input that mostly stands still.
    """
    input_windows = _centred_windows(u)
    output_windows = _centred_windows(y)
    complete = np.isfinite(output_windows).all(axis=1)
    if complete.sum() < _MIN_WINDOWS or np.mean(np.diff(u) != 0) < _MIN_MOVING_SHARE:
        return 0.0
    present = input_windows[complete, -1]
    own_past = np.column_stack([input_windows[complete, :-1], np.ones(complete.sum())])
    without_output = _residual_variance(present, own_past)
    with_output = _residual_variance(present, np.hstack([own_past, output_windows[complete]]))
    if without_output > _NEGLIGIBLE_VARIANCE * present.var():
        return 1 - with_output / without_output
    return 0.0


def _centred_windows(signal: Array) -> Array:
    """Remove the mean, and give each sample a row that holds its past and then itself."""
    return sliding_window_view(signal[:_MAX_SAMPLES] - np.nanmean(signal), _LAGS + 1)


def _residual_variance(target: Array, regressors: Array) -> float:
    weights = np.linalg.lstsq(regressors, target, rcond=None)[0]
    return float(np.mean((target - regressors @ weights) ** 2))
