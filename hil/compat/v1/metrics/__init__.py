"""Metrics: pure functions of a rig file and a record.

A metric that was not measured is left out. Infinity is a measurement: an error that never settles, or a margin with
no bound.
"""

from __future__ import annotations

from hil.compat.v1.metrics import algorithms, device, estimation, margins, tracking
from hil.compat.v1.record import Record, Wiring
from hil.compat.v1.rig import Rig


def metric_names(rig: Rig, wiring: Wiring) -> list[str]:
    """List every metric that a result of this rig shows, measured or not."""
    names = [*margins.NAMES, *tracking.NAMES] if wiring.actuator else []
    names += [f"estimation.{name}.{part}" for name in wiring.estimates for part in estimation.PARTS]
    return [*names, *algorithms.metric_names(rig), *device.NAMES]


def trace_metrics(rig: Rig, record: Record, window: slice | None = None) -> dict[str, float]:
    """Compute all but the margins. With no window, the device's metrics cover the margin test too."""
    metrics = device.device_metrics(record, window or slice(None))
    if record.facts.scenario_ticks == rig.ticks:
        ticks = window or record.scenario
        metrics |= tracking.tracking_metrics(rig, record, ticks)
        metrics |= estimation.estimation_metrics(rig, record, ticks)
        metrics |= algorithms.algorithm_metrics(rig, record, ticks)
    return metrics
