"""The firmware's estimates against the hidden truth."""

from __future__ import annotations

import numpy as np

from hil.analysis.metrics.decay import decay_rate
from hil.analysis.metrics.tracking import settling_ticks
from hil.catalog.controllers import ESTIMATE
from hil.core.record import Column, Record
from hil.rigfile.rig import Rig

PARTS = ("rms", "nrmse", "settling_s", "decay_per_s")
_BAND = 0.02


def signed_errors(record: Record, name: str, ticks: slice) -> Column:
    """Estimate less truth: a row a tick, and a column for each point of a profile."""
    parts = record.facts.wiring.estimates[name]
    return np.column_stack([record.columns[part + ESTIMATE][ticks] - record.columns[part][ticks] for part in parts])


def estimation_error(record: Record, name: str, ticks: slice) -> Column:
    """Its size at each tick. For a profile, the rms over its points."""
    return np.asarray(np.sqrt(np.mean(signed_errors(record, name, ticks) ** 2, axis=1)))


def estimation_metrics(rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
    metrics, sample_time_s = dict[str, float](), record.facts.sample_time_s
    for name, parts in record.facts.wiring.estimates.items():
        error = estimation_error(record, name, ticks)
        truth = [record.columns[part][ticks] for part in parts]
        span = float(max(values.max() for values in truth) - min(values.min() for values in truth))
        signal = rig.signals.get(name)
        settling = settling_ticks(error, (signal.tolerance or _BAND * signal.span) if signal else _BAND * span)
        # The second half always counts, so an estimate that settles late, or never, cannot hide its error.
        settled = error[int(min(settling, len(error) // 2)) :]
        values = {
            "rms": _rms(settled),
            "nrmse": _rms(error) / span if span else None,
            "settling_s": settling * sample_time_s,
            "decay_per_s": decay_rate(signed_errors(record, name, ticks), sample_time_s),
        }
        metrics |= {f"estimation.{name}.{part}": value for part, value in values.items() if value is not None}
    return metrics


def _rms(values: Column) -> float:
    return float(np.sqrt(np.mean(values**2)))
