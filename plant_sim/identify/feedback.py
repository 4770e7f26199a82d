"""Whether an input only reacts to an output. A fit to such a log finds the controller's inverse, not the plant."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plant_sim.identify.output_error import Array

_LAGS, _MOST_SAMPLES = 8, 50_000


def feedback_share(u: Array, y: Array) -> float:
    """How much of what the input's own past leaves unexplained is explained by the output up to that sample.

    Zero for an input that mostly stands still, since that one moves in steps of its own.
    """
    inputs, outputs = (sliding_window_view(row[:_MOST_SAMPLES] - np.nanmean(row), _LAGS + 1) for row in (u, y))
    whole = np.isfinite(outputs).all(axis=1)
    if whole.sum() < 10 * _LAGS or np.mean(np.diff(u) != 0) < 0.7:
        return 0.0
    now, own = inputs[whole, -1], np.column_stack([inputs[whole, :-1], np.ones(whole.sum())])
    alone, helped = (
        np.mean((now - basis @ np.linalg.lstsq(basis, now, rcond=None)[0]) ** 2)
        for basis in (own, np.hstack([own, outputs[whole]]))
    )
    return float(1 - helped / alone) if alone > 1e-10 * now.var() else 0.0
