"""The true output against the set point."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hil.record import Column, Record
from hil.rigfile.rig import SETPOINT, Rig

NAMES = ("tracking.mean_abs_error", "tracking.overshoot_pct", "tracking.settling_s")
_STEP_BAND, _RANGE_BAND = 0.02, 0.005


def settling_ticks(error: Column, tolerance: float) -> float:
    """Until the error stays within tolerance. Infinite if its last tenth, or last tick, is not."""
    outside = int(np.flatnonzero(~(np.abs(error) <= tolerance)).max(initial=-1)) + 1
    return math.inf if outside > 0.9 * len(error) else outside


def tracking_metrics(rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
    """Overshoot and settling are the worst over the set point's steps, each judged until the next."""
    controlled = record.facts.wiring.controlled
    if controlled is None:
        return {}
    signal, setpoint = rig.signal(controlled), record.columns[SETPOINT][record.scenario]
    error = record.columns[controlled][ticks] - setpoint[ticks]
    changes = np.diff(setpoint, prepend=signal.rest)
    if not (changes.any() or (record.columns[controlled][record.scenario] != signal.rest).any()):
        # Nothing stirred the loop, so any tuning would look perfect.
        return {}
    moving = np.pad(changes != 0, 1)
    jumps = (changes * ~(moving[:-2] | moving[2:]))[ticks]

    settling, overshoots = 0.0, []
    for start, end in itertools.pairwise([*np.union1d([0], np.flatnonzero(jumps)).tolist(), len(error)]):
        size = float(jumps[start])
        # With no step to scale by, the band is that of the scenario's largest step, or a share of the range.
        band = _STEP_BAND * (abs(size) or float(np.abs(changes * ~(moving[:-2] | moving[2:])).max()))
        tolerance = signal.tolerance or band or _RANGE_BAND * signal.span
        settling = max(settling, settling_ticks(error[start:end], tolerance))
        if size:
            overshoots.append(100 * max(float((error[start:end] / size).max()), 0.0))
    metrics = {NAMES[0]: float(np.abs(error).mean()), NAMES[2]: settling * record.facts.sample_time_s}
    return metrics | ({NAMES[1]: max(overshoots)} if overshoots else {})
