"""Metrics of the link, the firmware and the rig's own timekeeping."""

from __future__ import annotations

import numpy as np

from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.core.arrays import FloatArray
from hil.core.record import Diagnostic, Record, Restart

MISSED_DEADLINES = "latency.missed_deadlines"
MAX_LATENCY = "latency.max_ms"
MISMATCHES = "firmware.mismatches"
RESTARTS = "firmware.restarts"
OVERRUNS = "rig.overruns"
NO_VALUE = "link.invalid"

NAMES = (
    "latency.p50_ms",
    "latency.p99_ms",
    MAX_LATENCY,
    MISSED_DEADLINES,
    "link.retries",
    "link.discarded",
    "link.clamped",
    NO_VALUE,
    "link.reconnects",
    MISMATCHES,
    "firmware.saturations",
    "firmware.float_error",
    RESTARTS,
    "firmware.step_instructions",
    "firmware.flash_bytes",
    "firmware.ram_bytes",
    "rig.lateness_p50_ms",
    "rig.lateness_max_ms",
    OVERRUNS,
)

NO_HANDSHAKE = "only the server's replies were timed: with no handshake, nothing shows that the controller took a step"

_MS_PER_S = 1000

# For the estimate of an exchange on a board: its serial port, Modbus RTU's pause between frames, and a Cortex-M's pace.
_BAUD = 115_200
_BITS_PER_BYTE = 10
_FRAME_GAP_S = 0.00175
_CYCLES_PER_INSTRUCTION = 1.5


def device_metrics(record: Record, ticks: slice) -> Measurements:
    """Measure the link, the firmware and the rig's clock over some ticks. What was not observed is left out."""
    diagnostics = {name: values[ticks] for name, values in record.diagnostics.items()}
    if not len(diagnostics[Diagnostic.LATENCY_S]):
        return {}
    values = _firmware_values(record, diagnostics) | _clock_values(record, diagnostics)
    measurements = {name: Measurement(float(value)) for name, value in values.items() if value is not None}
    if record.link.bytes:
        measurements |= _link_metrics(record) | _latency_metrics(record, diagnostics)
    return measurements


def board_estimate_s(record: Record, step_instructions: float | None) -> tuple[float, float] | None:
    """Estimate the time on the wire and the time of the step, on the board that was emulated."""
    if not (record.device.clock_hz and step_instructions):
        return None
    bytes_per_tick = record.link.bytes / len(record.diagnostics[Diagnostic.LATENCY_S])
    wire_s = bytes_per_tick * _BITS_PER_BYTE / _BAUD + _FRAME_GAP_S
    return wire_s, step_instructions * _CYCLES_PER_INSTRUCTION / record.device.clock_hz


def _latency_metrics(record: Record, diagnostics: dict[Diagnostic, FloatArray]) -> Measurements:
    caveat = "" if record.link.observes_steps else NO_HANDSHAKE
    missed = float(diagnostics[Diagnostic.MISSED_DEADLINE].sum())
    measurements = {MISSED_DEADLINES: Measurement(missed, untested=caveat)}
    latency_s = diagnostics[Diagnostic.LATENCY_S]
    timed_ms = _MS_PER_S * latency_s[~np.isnan(latency_s)]
    if len(timed_ms):
        for name, percentile in (("latency.p50_ms", 50), ("latency.p99_ms", 99), (MAX_LATENCY, 100)):
            measurements[name] = Measurement(float(np.percentile(timed_ms, percentile, method="higher")), note=caveat)
    return measurements


def _link_metrics(record: Record) -> Measurements:
    link = record.link
    no_values = sum(link.no_value.values())
    uncounted = Measurement(untested="the device is the master, and the rig cannot count its retries or connections")
    return {
        "link.retries": uncounted if link.retries is None else Measurement(float(link.retries)),
        "link.discarded": Measurement(float(link.discarded)),
        "link.clamped": Measurement(float(link.clamped + sum(link.out_of_range.values()) + no_values)),
        NO_VALUE: Measurement(float(no_values)),
        "link.reconnects": uncounted if link.retries is None else Measurement(float(link.reconnects)),
    }


def _firmware_values(record: Record, diagnostics: dict[Diagnostic, FloatArray]) -> dict[str, float | None]:
    device = record.device
    values: dict[str, float | None] = {
        "firmware.flash_bytes": device.flash_bytes,
        "firmware.ram_bytes": device.ram_bytes,
    }
    if record.link.bytes and record.link.detects_restarts:
        values[RESTARTS] = int(np.count_nonzero(diagnostics[Diagnostic.RESTART] == Restart.BY_ITSELF))
    if diagnostics[Diagnostic.UNANSWERED].all():
        return values
    if device.identity:
        values["firmware.saturations"] = diagnostics[Diagnostic.SATURATIONS].sum()
    if Diagnostic.MISMATCH in diagnostics:
        values[MISMATCHES] = diagnostics[Diagnostic.MISMATCH].sum()
        gaps = diagnostics[Diagnostic.FLOAT_ERROR]
        values["firmware.float_error"] = np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max()
    longest_step = np.fmax.reduce(diagnostics[Diagnostic.STEP_TICKS])
    if device.instructions_per_tick and longest_step > 0:
        values["firmware.step_instructions"] = round(longest_step * device.instructions_per_tick)
    return values


def _clock_values(record: Record, diagnostics: dict[Diagnostic, FloatArray]) -> dict[str, float | None]:
    if not record.speed:
        return {}
    lateness_s = diagnostics[Diagnostic.LATENESS_S]
    return {
        "rig.lateness_p50_ms": _MS_PER_S * float(np.median(lateness_s)),
        "rig.lateness_max_ms": _MS_PER_S * float(lateness_s.max()),
        OVERRUNS: int(np.count_nonzero(lateness_s > record.sample_time_s / record.speed)),
    }
