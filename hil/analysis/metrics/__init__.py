"""Metrics: pure functions of a rig file and a record.

A metric that was not measured is left out. Infinity is a measurement: an error that never settles,
or a margin with no bound.
"""

from __future__ import annotations

from hil.analysis.margins import figures
from hil.analysis.metrics import device, estimation, tracking
from hil.core.record import Record
from hil.rigfile.rig import Rig
from hil.rigfile.wiring import Wiring


def metric_names(rig: Rig, wiring: Wiring) -> list[str]:
    """Every name that a requirement of this rig may use."""
    closed = [*figures.NAMES, *tracking.NAMES] if wiring.actuator else []
    estimates = [f"estimation.{name}.{part}" for name in wiring.estimates for part in estimation.PARTS]
    return [*closed, *estimates, *(name for law in rig.laws for name in law.metric_names()), *device.NAMES]


def trace_metrics(rig: Rig, record: Record, window: slice | None = None) -> dict[str, float]:
    """All but the margins. With no window, the link's and the firmware's cover the margin tests too."""
    ticks = window or record.scenario
    metrics = device.device_metrics(record, window or slice(None))
    if record.facts.scenario_ticks == rig.ticks:
        metrics |= tracking.tracking_metrics(rig, record, ticks) | estimation.estimation_metrics(rig, record, ticks)
        for law in rig.laws:
            metrics |= law.metrics(rig, record, ticks)
    return metrics
