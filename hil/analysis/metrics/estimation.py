"""The device's estimates against the true values, which it cannot see."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hil.analysis.metrics.decay import decay_rate
from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.analysis.metrics.noise_response import without_noise_response
from hil.analysis.metrics.tracking import settling_ticks
from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.core.record import Record
from hil.core.rig import Estimate, Rig
from hil.core.signals import Signal, Tap

FIGURES = ("rms", "nrmse", "settling_s", "decay_per_s")

# Where a signal states no tolerance, an estimate has settled within this fraction of its range.
_SETTLING_BAND = 0.02

# The rms of a hundred draws of noise stays within this many times its standard deviation.
_NOISE_ALLOWANCE = 1.4


def metric_names(rig: Rig) -> list[str]:
    """List the estimation metrics of a rig."""
    return [f"estimation.{name}.{figure}" for name in rig.estimates for figure in FIGURES]


def signed_errors(record: Record, parts: Sequence[str], ticks: slice) -> FloatArray:
    """Return estimate less true value: a row for each tick, and a column for each point of a profile."""
    return np.column_stack([record.columns[part, Tap.ESTIMATED][ticks] - record.true(part)[ticks] for part in parts])


def estimation_error(record: Record, parts: Sequence[str], ticks: slice) -> FloatArray:
    """Return the size of the error at each tick. For a profile, that is the rms over its points."""
    return np.asarray(np.sqrt(np.mean(signed_errors(record, parts, ticks) ** 2, axis=1)))


def decay_rate_per_s(record: Record, parts: Sequence[str], signals: Mapping[str, Signal], ticks: slice) -> float | None:
    """Return how fast the error dies away over some ticks, if there is an error to measure that by."""
    errors = signed_errors(record, parts, ticks)
    noises = [_sensor_noise(record, signal, ticks) for signal in signals.values()]
    known = [noise for noise in noises if noise is not None]
    if known:
        errors = without_noise_response(errors, np.column_stack(known))
    return decay_rate(errors, record.sample_time_s)


def _sensor_noise(record: Record, signal: Signal, ticks: slice) -> FloatArray | None:
    """Return a sensor's readings less its true values, if they differ by noise alone. A fault's effect must count."""
    if not signal.noise or (signal.name, Tap.MEASURED) not in record.columns:
        return None
    noise = record.columns[signal.name, Tap.MEASURED][ticks] - record.true(signal.name)[ticks]
    is_only_noise = _rms(noise) <= _NOISE_ALLOWANCE * (signal.noise + signal.resolution)
    return noise if is_only_noise else None


def estimation_metrics(rig: Rig, record: Record, window: slice | None) -> Measurements:
    """Measure each estimate. With no window, the rms is over the scenario's second half and the rest over all of it."""
    measurements: Measurements = {}
    for name, estimate in rig.estimates.items():
        figures = _figures(rig, estimate, record, window)
        measurements |= {f"estimation.{name}.{figure}": measurement for figure, measurement in figures.items()}
    return measurements


def settling_band(estimate: Estimate, record: Record, ticks: slice) -> float:
    """Return the size of error within which an estimate has settled."""
    signal = estimate.signal
    span = signal.span if signal.has_range else _true_span(estimate, record, ticks)
    return signal.tolerance or _SETTLING_BAND * span


def _true_span(estimate: Estimate, record: Record, ticks: slice) -> float:
    true_values = [record.true(part)[ticks] for part in estimate.parts]
    return float(max(values.max() for values in true_values) - min(values.min() for values in true_values))


def _figures(rig: Rig, estimate: Estimate, record: Record, window: slice | None) -> Measurements:
    ticks = window or record.scenario
    error = estimation_error(record, estimate.parts, ticks)
    true_span = _true_span(estimate, record, ticks)
    band = settling_band(estimate, record, ticks)
    figures = {"settling_s": Measurement(settling_ticks(error, band) * record.sample_time_s)}
    if window:
        figures["rms"] = Measurement(_rms(error))
    else:
        middle = len(error) // 2
        stated = f"over the second half, from {duration_text(middle * record.sample_time_s)}"
        figures["rms"] = Measurement(_rms(error[middle:]), note=stated)
    if true_span:
        figures["nrmse"] = Measurement(_rms(error) / true_span)
    rate = decay_rate_per_s(record, estimate.parts, rig.signals, ticks)
    if rate is not None:
        figures["decay_per_s"] = Measurement(rate)
    return figures


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
