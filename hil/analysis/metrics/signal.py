"""Plain statistics of a signal's true value."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.core.case import Case
from hil.core.record import Record
from hil.core.rig import Rig

FIGURES = ("min", "max", "mean", "final", "travel", "reversals")


def metric_names(signals: Iterable[str]) -> list[str]:
    """List the metrics of some signals."""
    return [f"signal.{name}.{figure}" for name in signals for figure in FIGURES]


def reported_signals(rig: Rig, case: Case) -> list[str]:
    """List the signals that have a range or a requirement. A profile's hundreds of points have neither."""
    return [name for name, signal in rig.signals.items() if signal.has_range or case.requires(f"signal.{name}.")]


def signal_metrics(rig: Rig, case: Case, record: Record, ticks: slice) -> Measurements:
    """Measure each reported signal over some ticks."""
    measurements: Measurements = {}
    for name in reported_signals(rig, case):
        values = record.true(name)[ticks]
        changes = np.diff(values)
        directions = np.sign(changes[changes != 0])
        figures = {
            "min": values.min(),
            "max": values.max(),
            "mean": values.mean(),
            "final": values[-1],
            "travel": np.abs(changes).sum(),
            "reversals": np.count_nonzero(np.diff(directions)),
        }
        measurements |= {f"signal.{name}.{figure}": Measurement(float(value)) for figure, value in figures.items()}
    return measurements
