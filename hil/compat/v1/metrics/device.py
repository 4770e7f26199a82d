"""Metrics of the link, the firmware and the rig's own timekeeping."""

from __future__ import annotations

from typing import SupportsFloat

import numpy as np

from hil.compat.v1 import record as column
from hil.compat.v1.record import Facts, FloatArray, Record

NAMES = (
    "latency.p50_ms",
    "latency.p99_ms",
    "latency.max_ms",
    "latency.missed_deadlines",
    "link.retries",
    "link.discarded",
    "link.clamped",
    "firmware.mismatches",
    "firmware.saturations",
    "firmware.float_error",
    "firmware.restarts",
    "firmware.step_instructions",
    "firmware.flash_bytes",
    "firmware.ram_bytes",
    "rig.lateness_p50_ms",
    "rig.lateness_max_ms",
    "rig.overruns",
)

_Metrics = dict[str, SupportsFloat | None]


def device_metrics(record: Record, ticks: slice) -> dict[str, float]:
    """Compute those of `NAMES` that this target lets the rig measure."""
    columns = {name: values[ticks] for name, values in record.columns.items()}
    if not len(columns[column.LATENCY]):
        return {}
    metrics = _firmware_metrics(record.facts, columns)
    if record.facts.counts.bytes:
        metrics |= _link_metrics(record.facts, columns)
    if record.facts.speed:
        lateness_s = columns[column.LATENESS]
        metrics["rig.lateness_p50_ms"] = 1e3 * float(np.median(lateness_s))
        metrics["rig.lateness_max_ms"] = 1e3 * lateness_s.max()
        metrics["rig.overruns"] = np.count_nonzero(lateness_s > record.facts.sample_time_s / record.facts.speed)
    return {name: float(value) for name, value in metrics.items() if value is not None}


def _link_metrics(facts: Facts, columns: dict[str, FloatArray]) -> _Metrics:
    metrics: _Metrics = {
        "latency.missed_deadlines": columns[column.MISSED].sum(),
        "link.retries": facts.counts.retries,
        "link.discarded": facts.counts.discarded,
        "link.clamped": facts.counts.clamped,
    }
    latency_s = columns[column.LATENCY]
    latency_ms = 1e3 * latency_s[~np.isnan(latency_s)]
    if len(latency_ms):
        median, p99, worst = np.percentile(latency_ms, [50, 99, 100], method="higher")
        metrics |= {"latency.p50_ms": median, "latency.p99_ms": p99, "latency.max_ms": worst}
    if facts.sees_restarts:
        metrics["firmware.restarts"] = np.count_nonzero(columns[column.RESTART] == column.RESTARTED_BY_ITSELF)
    return metrics


def _firmware_metrics(facts: Facts, columns: dict[str, FloatArray]) -> _Metrics:
    metrics: _Metrics = {}
    answered = not columns[column.UNANSWERED].all()
    if facts.target.identity:
        metrics["firmware.saturations"] = columns[column.SATURATIONS].sum() if answered else None
        metrics["firmware.flash_bytes"] = facts.target.flash_bytes
        metrics["firmware.ram_bytes"] = facts.target.ram_bytes
    if column.MISMATCH in columns and answered:
        float_error = np.nan_to_num(columns[column.FLOAT_ERROR], nan=np.inf, posinf=np.inf)
        metrics["firmware.mismatches"] = columns[column.MISMATCH].sum()
        metrics["firmware.float_error"] = float_error.max()
    if facts.target.instructions_per_tick:
        longest_step = np.fmax.reduce(columns[column.STEP_TICKS])
        if longest_step > 0:
            metrics["firmware.step_instructions"] = round(longest_step * facts.target.instructions_per_tick)
    return metrics
