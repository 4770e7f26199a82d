"""The true output against the set point."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hil.core.record import Column, Record
from hil.rigfile.rig import SETPOINT, Rig

NAMES = ("tracking.mean_abs_error", "tracking.overshoot_pct", "tracking.settling_s")
_STEP_BAND, _RANGE_BAND = 0.02, 0.005


def settling_ticks(error: Column, tolerance: float) -> float:
    """Until the error stays within tolerance. Infinite if its last tenth, or last tick, is not."""
    within = (error >= -tolerance) & (error <= tolerance)
    outside = 0 if within.all() else len(error) - int(within[::-1].argmin())
    return math.inf if outside > 0.9 * len(error) else outside


def tracking_metrics(rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
    """Overshoot and settling are the worst over the set point's steps, each judged until the next."""
    controlled = record.facts.wiring.controlled
    if controlled is None:
        return {}
    signal, setpoint = rig.signal(controlled), record.columns[SETPOINT][record.scenario]
    steps = _steps(setpoint, signal.rest)
    if (setpoint == signal.rest).all() and (record.columns[controlled][record.scenario] == signal.rest).all():
        # Nothing stirred the loop, so any tuning would look perfect.
        return {}
    error, (first, last, _) = record.columns[controlled][ticks] - setpoint[ticks], ticks.indices(len(setpoint))
    sizes = {0: 0.0} | {at - first: size for at, size in steps.items() if first <= at < last}
    largest = max(map(abs, steps.values()), default=0.0)

    settling, overshoots = 0.0, []
    for start, end in itertools.pairwise([*sizes, len(error)]):
        size = sizes[start]
        # With no step to scale by, the band is that of the scenario's largest step, or a share of the range.
        tolerance = signal.tolerance or _STEP_BAND * (abs(size) or largest) or _RANGE_BAND * signal.span
        settling = max(settling, settling_ticks(error[start:end], tolerance))
        if size:
            overshoots.append(100 * max(float((error[start:end] / size).max()), 0.0))
    metrics = {NAMES[0]: float(np.abs(error).mean()), NAMES[2]: settling * record.facts.sample_time_s}
    return metrics | ({NAMES[1]: max(overshoots)} if overshoots else {})


def _steps(setpoint: Column, rest: float) -> dict[int, float]:
    """The size of each change that has none beside it, by its tick. The others are ramps, sines or noise."""
    moving = np.concatenate([[False, setpoint[0] != rest], setpoint[1:] != setpoint[:-1], [False]])
    alone = np.flatnonzero(moving[1:-1] & ~moving[:-2] & ~moving[2:]).tolist()
    return {at: float(setpoint[at] - (setpoint[at - 1] if at else rest)) for at in alone}
