"""The metrics of the drying filter and controller, from what the device sent."""

from __future__ import annotations

import math

import numpy as np

from firmware.blocks.channel import CONTROLLER_STATUS, ControllerStatus
from hil.catalog.law import INNOVATION
from hil.core.arrays import BoolArray, FloatArray
from hil.core.record import Record
from hil.core.signals import Tap
from plant_sim.dryer.simulation import AIR, MOISTURE

# The filter's outputs, beside its estimates.
DEVIATION = "moisture_deviation"
DRY = "dry"
LOST = "lost"
FACTORS = ("heat_transfer_factor", "mass_transfer_factor")

METRICS = (
    "drying.lost_ticks",
    "drying.false_dry_ticks",
    "drying.dry_delay_s",
    "drying.innovation_rms",
    "drying.error_sigmas",
)

# The controller's flag: it has stopped, and the chip may be taken out.
DONE = "done"

BATCH_METRICS = ("drying.time_s", "drying.heating_k_s")


def has_filter(record: Record) -> bool:
    """Return whether the record holds the filter's outputs. A third party's device sends only its estimates."""
    return (LOST, Tap.TRUE) in record.columns


def corrected_innovations(record: Record, ticks: slice) -> FloatArray:
    """Return the innovations of those ticks in which the filter took its reading."""
    automatic = record.true(CONTROLLER_STATUS)[ticks] == ControllerStatus.AUTOMATIC
    return np.asarray(record.true(INNOVATION)[ticks][automatic])


def drying_metrics(record: Record, ticks: slice, dry_below: float) -> dict[str, float]:
    """Compute the filter's metrics over some ticks. One that those ticks cannot show is left out."""
    if not has_filter(record):
        return {}
    moisture = record.true(MOISTURE)[ticks]
    deviation = record.true(DEVIATION)[ticks]
    truly_dry = moisture < dry_below
    called_dry = record.true(DRY)[ticks] > 0
    error = np.abs(record.columns[MOISTURE, Tap.ESTIMATED][ticks] - moisture)
    error_sigmas = np.divide(error, deviation, out=np.full_like(error, math.inf), where=deviation > 0)
    innovations = corrected_innovations(record, ticks)

    metrics = {
        "drying.lost_ticks": float(np.count_nonzero(record.true(LOST)[ticks])),
        "drying.false_dry_ticks": float(np.count_nonzero(called_dry & ~truly_dry)),
    }
    if truly_dry.any():
        metrics["drying.dry_delay_s"] = _ticks_until_called_dry(truly_dry, called_dry) * record.sample_time_s
    if len(innovations):
        metrics["drying.innovation_rms"] = _rms(innovations)
    metrics["drying.error_sigmas"] = _rms(error_sigmas)
    return metrics


def batch_metrics(record: Record, ticks: slice, unheated_k: float) -> dict[str, float]:
    """Compute the time until the controller stops, and the heat that it used.

    At a fixed flow of air, the heater's energy is proportional to the integral of the air's rise in temperature.
    """
    if (DONE, Tap.TRUE) not in record.columns:
        return {}
    done = record.true(DONE)[ticks] > 0
    rise_k = record.true(AIR)[ticks] - unheated_k
    return {
        "drying.time_s": int(done.argmax()) * record.sample_time_s if done.any() else math.inf,
        "drying.heating_k_s": float(rise_k.sum()) * record.sample_time_s,
    }


def _ticks_until_called_dry(truly_dry: BoolArray, called_dry: BoolArray) -> float:
    """Count the ticks from when the chip is first dry until the device says so for good."""
    overdue = (truly_dry & ~called_dry)[truly_dry.argmax() :]
    return math.inf if overdue[-1] else len(np.trim_zeros(overdue, "b"))


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
