"""The firmware's estimates against the hidden truth."""

from __future__ import annotations

import numpy as np

from hil.laws import ESTIMATE
from hil.metrics.tracking import settling_ticks
from hil.record import Column, Record
from hil.rigfile.rig import Rig

PARTS = ("rms", "nrmse", "settling_s", "decay_per_s")
_BAND = 0.02
_ABOVE_FLOOR = 10.0


def estimation_error(record: Record, name: str, ticks: slice) -> Column:
    """Its size at each tick. For a profile, the rms over its points."""
    parts = record.facts.wiring.estimates[name]
    squares = sum((record.columns[part + ESTIMATE][ticks] - record.columns[part][ticks]) ** 2 for part in parts)
    return np.asarray(np.sqrt(squares / len(parts)))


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
            "decay_per_s": decay_rate(error, sample_time_s),
        }
        metrics |= {f"estimation.{name}.{part}": value for part, value in values.items() if value is not None}
    return metrics


def decay_rate(error: Column, sample_time_s: float) -> float | None:
    """The slope of log error over the later half of its fall, where the slowest mode rules.

    The fall runs from the largest error to ten times the final one. An error that does not fall that
    far is fitted over the whole stretch, so one that stays or grows gives zero or less.
    """
    if not error.any():
        return None
    floor = _rms(error[-max(len(error) // 10, 1) :])
    start = int(error.argmax())
    below = np.flatnonzero(error[start:] <= _ABOVE_FLOOR * floor)
    length = int(below[0]) if len(below) else 0
    fitted = error[start + length // 2 : start + length + 1] if length >= 2 else error
    logs = np.log(np.maximum(fitted, 1e-15 * error.max()))
    return -float(np.polyfit(np.arange(len(logs)), logs, 1)[0]) / sample_time_s


def _rms(values: Column) -> float:
    return float(np.sqrt(np.mean(values**2)))
