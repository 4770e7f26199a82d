"""The controlled output's true value against the set point."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hil.compat.v1.record import SETPOINT, FloatArray, Record
from hil.compat.v1.rig import Rig

MEAN_ERROR = "tracking.mean_abs_error"
OVERSHOOT = "tracking.overshoot_pct"
SETTLING = "tracking.settling_s"
NAMES = (MEAN_ERROR, OVERSHOOT, SETTLING)

# Where a signal has no tolerance, the settling band is this fraction of the step.
STEP_BAND = 0.02
# Where the scenario has no step either, it is this fraction of the signal's range.
RANGE_BAND = 0.005
# An error that is outside its band after this fraction of the time has not settled.
LATEST_SETTLING = 0.9


def settling_ticks(error: FloatArray, tolerance: float) -> float:
    """Count the ticks until the error stays within tolerance. Infinite if it does not."""
    within = (error >= -tolerance) & (error <= tolerance)
    ticks = 0 if within.all() else len(error) - int(within[::-1].argmin())
    return math.inf if ticks > LATEST_SETTLING * len(error) else ticks


def tracking_metrics(rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
    """Compute the mean error, and the worst overshoot and settling time of the set point's steps."""
    controlled = record.facts.wiring.controlled
    if controlled is None:
        return {}
    signal = rig.signals[controlled]
    nominal = signal.operating_point
    setpoint = record.columns[SETPOINT][record.scenario]
    if (setpoint == nominal).all() and (record.columns[controlled][record.scenario] == nominal).all():
        # Nothing stirred the loop, so any tuning would look perfect.
        return {}
    error = record.columns[controlled][ticks] - setpoint[ticks]
    steps = _steps(setpoint, nominal)
    largest_step = max(map(abs, steps.values()), default=0.0)
    first, stop, _ = ticks.indices(len(setpoint))
    step_sizes = {0: 0.0} | {tick - first: size for tick, size in steps.items() if first <= tick < stop}

    settling = 0.0
    overshoots = []
    # Each step is judged until the next.
    for start, end in itertools.pairwise([*step_sizes, len(error)]):
        size = step_sizes[start]
        tolerance = signal.tolerance or STEP_BAND * (abs(size) or largest_step) or RANGE_BAND * signal.span
        settling = max(settling, settling_ticks(error[start:end], tolerance))
        if size:
            overshoots.append(100 * max(float((error[start:end] / size).max()), 0.0))
    metrics = {MEAN_ERROR: float(np.abs(error).mean()), SETTLING: settling * record.facts.sample_time_s}
    if overshoots:
        metrics[OVERSHOOT] = max(overshoots)
    return metrics


def _steps(setpoint: FloatArray, nominal: float) -> dict[int, float]:
    """Find the size of each change that has none beside it, by its tick. The others are ramps, sines or noise."""
    moving = np.concatenate([[False, setpoint[0] != nominal], setpoint[1:] != setpoint[:-1], [False]])
    alone = np.flatnonzero(moving[1:-1] & ~moving[:-2] & ~moving[2:]).tolist()
    return {tick: float(setpoint[tick] - (setpoint[tick - 1] if tick else nominal)) for tick in alone}
