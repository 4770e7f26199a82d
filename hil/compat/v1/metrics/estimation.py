"""The device's estimates against the true values."""

from __future__ import annotations

import numpy as np

from hil.compat.v1.metrics.decay import decay_rate
from hil.compat.v1.metrics.tracking import settling_ticks
from hil.compat.v1.record import ESTIMATE_SUFFIX, FloatArray, Record
from hil.compat.v1.rig import Rig

PARTS = ("rms", "nrmse", "settling_s", "decay_per_s")
# Where a signal has no tolerance, the settling band is this fraction of its range, or else of its true values' span.
SETTLING_BAND = 0.02


def estimation_metrics(rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
    """Compute the metrics of each estimated quantity. A profile's error is the rms over its points."""
    metrics: dict[str, float] = {}
    sample_time_s = record.facts.sample_time_s
    for name, points in record.facts.wiring.estimates.items():
        true_values = np.column_stack([record.columns[point][ticks] for point in points])
        estimates = np.column_stack([record.columns[point + ESTIMATE_SUFFIX][ticks] for point in points])
        signed_errors = estimates - true_values
        error = np.sqrt(np.mean(signed_errors**2, axis=1))
        span = float(max(true_values.max(axis=0)) - min(true_values.min(axis=0)))
        signal = rig.signals.get(name)
        tolerance = (signal.tolerance or SETTLING_BAND * signal.span) if signal else SETTLING_BAND * span
        settling = settling_ticks(error, tolerance)
        # The second half always counts, so an estimate that settles late, or never, cannot hide its error.
        settled_error = error[int(min(settling, len(error) // 2)) :]
        values = {
            "rms": _rms(settled_error),
            "nrmse": _rms(error) / span if span else None,
            "settling_s": settling * sample_time_s,
            "decay_per_s": decay_rate(signed_errors, sample_time_s),
        }
        metrics |= {f"estimation.{name}.{part}": value for part, value in values.items() if value is not None}
    return metrics


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
