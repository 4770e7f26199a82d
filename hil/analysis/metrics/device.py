"""Metrics of the link, the firmware and the rig's own timekeeping."""

from __future__ import annotations

from collections.abc import Mapping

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

# What the whole image takes of the processor and its memory.
IMAGE_COSTS = (
    "firmware.step_instructions",
    "firmware.step_cycles",
    "firmware.cpu_load_pct",
    "firmware.stack_peak_bytes",
    "firmware.flash_bytes",
    "firmware.ram_bytes",
)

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
    *IMAGE_COSTS,
    "rig.lateness_p50_ms",
    "rig.lateness_max_ms",
    OVERRUNS,
)

NO_HANDSHAKE = "only the server's replies were timed: with no handshake, nothing shows that the controller took a step"

_MS_PER_S = 1000


def device_metrics(record: Record, ticks: slice) -> Measurements:
    """Measure the link, the firmware and the rig's clock over some ticks. What was not observed is left out."""
    diagnostics = {name: values[ticks] for name, values in record.diagnostics.items()}
    if not len(diagnostics[Diagnostic.LATENCY_S]):
        return {}
    values = _firmware_values(record, diagnostics) | _board_values(diagnostics) | _clock_values(record, diagnostics)
    measurements = {name: Measurement(float(value)) for name, value in values.items() if value is not None}
    if record.link.bytes:
        measurements |= _link_metrics(record) | _latency_metrics(record, diagnostics)
    return measurements


def wire_time_s(record: Record, diagnostics: Mapping[Diagnostic, FloatArray]) -> FloatArray:
    """Return what each exchange's bytes would take on the serial line that the target only stood in for."""
    if not record.device.character_s:
        return np.zeros_like(diagnostics[Diagnostic.LATENCY_S])
    return record.device.character_s * diagnostics[Diagnostic.LINK_BYTES]


def latency_clock(record: Record) -> str:
    """Say by which clock the latency was timed, in sentences for the terminal and the report."""
    device = record.device
    if device.has_board_time:
        return "Latency is in board time, from the emulator's model of the chip and its serial line."
    if device.physical:
        return "Latency is by this computer's wall clock."
    text = "Latency is this computer's, by the wall clock, and not a board's."
    if device.character_s:
        text += " It is raised to the time that the bytes alone would take on the serial line, where that is more."
    return text


def _latency_metrics(record: Record, diagnostics: dict[Diagnostic, FloatArray]) -> Measurements:
    caveat = "" if record.link.observes_steps else NO_HANDSHAKE
    wire_s = wire_time_s(record, diagnostics)
    missed = float(np.count_nonzero((diagnostics[Diagnostic.MISSED_DEADLINE] != 0) | (wire_s > record.deadline_s)))
    measurements = {MISSED_DEADLINES: Measurement(missed, untested=caveat)}
    latency_s = np.maximum(diagnostics[Diagnostic.LATENCY_S], wire_s)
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
    if (record.link.bytes or device.has_board_time) and record.link.detects_restarts:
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


def _board_values(diagnostics: dict[Diagnostic, FloatArray]) -> dict[str, float | None]:
    board_s = diagnostics.get(Diagnostic.BOARD_S, np.zeros(1)).sum(dtype=float)
    if not board_s:
        return {}
    # It is 0 from the moment that the firmware uses a stack which the emulator cannot watch.
    last_stack_bytes = diagnostics[Diagnostic.STACK_BYTES][diagnostics[Diagnostic.BOARD_S] > 0][-1]
    peaks = {
        "firmware.step_instructions": diagnostics[Diagnostic.STEP_INSTRUCTIONS].max(),
        "firmware.step_cycles": diagnostics[Diagnostic.STEP_CYCLES].max(),
        "firmware.stack_peak_bytes": last_stack_bytes,
    }
    load_pct = 100 * diagnostics[Diagnostic.AWAKE_S].sum(dtype=float) / board_s
    return {"firmware.cpu_load_pct": load_pct} | {name: peak for name, peak in peaks.items() if peak}


def _clock_values(record: Record, diagnostics: dict[Diagnostic, FloatArray]) -> dict[str, float | None]:
    if not record.speed:
        return {}
    lateness_s = diagnostics[Diagnostic.LATENESS_S]
    return {
        "rig.lateness_p50_ms": _MS_PER_S * float(np.median(lateness_s)),
        "rig.lateness_max_ms": _MS_PER_S * float(lateness_s.max()),
        OVERRUNS: int(np.count_nonzero(lateness_s > record.sample_time_s / record.speed)),
    }
