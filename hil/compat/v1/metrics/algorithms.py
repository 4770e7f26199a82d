"""The metrics that two algorithms add: the predictive controller and the drying filter."""

from __future__ import annotations

import math

import numpy as np

from hil.compat.v1.record import COMMAND, ESTIMATE_SUFFIX, Record
from hil.compat.v1.rig import Rig

MPC = "mpc"
DRYING_FILTER = "drying-ekf"

LARGEST_MOVE = "mpc.largest_move"
LOST_TICKS = "drying.lost_ticks"
FALSE_DRY_TICKS = "drying.false_dry_ticks"
DRY_DELAY = "drying.dry_delay_s"
INNOVATION_RMS = "drying.innovation_rms"
ERROR_SIGMAS = "drying.error_sigmas"


def metric_names(rig: Rig) -> list[str]:
    """List the metrics that this rig's controller and estimator add."""
    names = []
    if rig.controller and rig.controller.law == MPC:
        names.append(LARGEST_MOVE)
    if rig.estimator and rig.estimator.law == DRYING_FILTER:
        names += [LOST_TICKS, FALSE_DRY_TICKS, DRY_DELAY, INNOVATION_RMS, ERROR_SIGMAS]
    return names


def algorithm_metrics(rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
    """Compute those metrics over some of the scenario's ticks."""
    metrics = {}
    if rig.controller and rig.controller.law == MPC:
        metrics[LARGEST_MOVE] = _largest_move(rig, record, ticks)
    # A third-party device, behind a register map, sends none of the filter's flags.
    if rig.estimator and rig.estimator.law == DRYING_FILTER and "lost" in record.columns:
        metrics |= _drying_metrics(record, ticks, rig.estimator.dry_below)
    return metrics


def _largest_move(rig: Rig, record: Record, ticks: slice) -> float:
    actuator = rig.signals.get(record.facts.wiring.actuator or "")
    moves = np.diff(record.columns[COMMAND], prepend=actuator.operating_point if actuator else 0.0)
    return float(np.abs(moves[ticks]).max())


def _drying_metrics(record: Record, ticks: slice, dry_below: float) -> dict[str, float]:
    columns = {name: values[ticks] for name, values in record.columns.items()}
    truly_dry = columns["moisture"] < dry_below
    called_dry = columns["dry"] > 0
    error = np.abs(columns["moisture" + ESTIMATE_SUFFIX] - columns["moisture"])
    deviation = columns["moisture_deviation"]
    sigmas = np.divide(error, deviation, out=np.full_like(error, math.inf), where=deviation > 0)
    metrics = {
        LOST_TICKS: float(np.count_nonzero(columns["lost"])),
        FALSE_DRY_TICKS: float(np.count_nonzero(called_dry & ~truly_dry)),
        ERROR_SIGMAS: float(np.sqrt(np.mean(sigmas**2))),
    }
    if truly_dry.any():
        overdue = (truly_dry & ~called_dry)[truly_dry.argmax() :]
        delay_ticks = math.inf if overdue[-1] else int(np.flatnonzero(overdue).max(initial=-1)) + 1
        metrics[DRY_DELAY] = delay_ticks * record.facts.sample_time_s
    # The column "holding" is not zero while the filter is frozen.
    innovations = columns["innovation"][columns["holding"] == 0]
    if len(innovations):
        metrics[INNOVATION_RMS] = float(np.sqrt(np.mean(innovations**2)))
    return metrics
