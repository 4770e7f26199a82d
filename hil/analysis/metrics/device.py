"""Metrics of the link, the firmware and the rig's own timekeeping."""

from __future__ import annotations

from typing import SupportsFloat

import numpy as np

from hil.core import record as rec
from hil.core.record import Record

NAMES = (
    *("latency.p50_ms", "latency.p99_ms", "latency.max_ms", "latency.missed_deadlines"),
    *("link.retries", "link.discarded", "link.clamped"),
    *("firmware.mismatches", "firmware.saturations", "firmware.float_error", "firmware.restarts"),
    *("firmware.step_instructions", "firmware.flash_bytes", "firmware.ram_bytes"),
    *("rig.lateness_p50_ms", "rig.lateness_max_ms", "rig.overruns"),
)
WHOLE_RUN = ("margins.", "link.", "firmware.flash_bytes", "firmware.ram_bytes")
"""What no window can apply to."""
_BAUD, _BITS_A_BYTE, _GAP_S = 115_200, 10, 0.00175
_CYCLES_AN_INSTRUCTION = 1.5


def device_metrics(record: Record, ticks: slice) -> dict[str, float]:
    facts, metrics = record.facts, dict[str, SupportsFloat | None]()
    columns = {name: values[ticks] for name, values in record.columns.items()}
    if not len(columns[rec.LATENCY]):
        return {}
    if facts.counts.bytes:
        if len(latency_ms := 1e3 * columns[rec.LATENCY][~np.isnan(columns[rec.LATENCY])]):
            p50, p99, worst = np.percentile(latency_ms, [50, 99, 100], method="higher")
            metrics |= {"latency.p50_ms": p50, "latency.p99_ms": p99, "latency.max_ms": worst}
        metrics["latency.missed_deadlines"] = columns[rec.MISSED].sum()
        metrics |= {f"link.{name}": getattr(facts.counts, name) for name in ("retries", "discarded", "clamped")}
        metrics["firmware.restarts"] = np.count_nonzero(columns[rec.RESTART] == 2) if facts.sees_restarts else None
    answered = not columns[rec.UNANSWERED].all()
    if facts.target.identity:
        metrics["firmware.saturations"] = columns[rec.SATURATIONS].sum() if answered else None
        metrics["firmware.flash_bytes"], metrics["firmware.ram_bytes"] = (
            facts.target.flash_bytes,
            facts.target.ram_bytes,
        )
    if rec.MISMATCH in columns and answered:
        metrics["firmware.mismatches"] = columns[rec.MISMATCH].sum()
        metrics["firmware.float_error"] = np.nan_to_num(columns[rec.FLOAT_ERROR], nan=np.inf, posinf=np.inf).max()
    if facts.target.instructions_per_tick and (worst := np.fmax.reduce(columns[rec.STEP_TICKS])) > 0:
        metrics["firmware.step_instructions"] = round(worst * facts.target.instructions_per_tick)
    if facts.speed:
        lateness_s = columns[rec.LATENESS]
        metrics["rig.lateness_p50_ms"] = 1e3 * float(np.median(lateness_s))
        metrics["rig.lateness_max_ms"] = 1e3 * lateness_s.max()
        metrics["rig.overruns"] = np.count_nonzero(lateness_s > facts.sample_time_s / facts.speed)
    return {name: float(value) for name, value in metrics.items() if value is not None}


def board_estimate_s(record: Record, metrics: dict[str, float]) -> tuple[float, float] | None:
    """(wire, step): what an exchange would take on the board that was emulated. An estimate."""
    clock_hz, instructions = record.facts.target.clock_hz, metrics.get("firmware.step_instructions")
    if not (clock_hz and instructions):
        return None
    wire_s = record.facts.counts.bytes / len(record.columns[rec.LATENCY]) * _BITS_A_BYTE / _BAUD + _GAP_S
    return wire_s, instructions * _CYCLES_AN_INSTRUCTION / clock_hz
