"""Instability that shows in the scenario itself, for runs in which nothing is injected."""

from __future__ import annotations

import numpy as np

from hil.analysis.margins.settling import Trend
from hil.bench.faults import fault_ticks
from hil.bench.stimulus import DISTURBANCE
from hil.core.record import Column, Probe
from hil.rigfile.rig import SETPOINT, Rig
from hil.rigfile.wiring import Wiring

_VISIBLE, _NOISE_WIDTHS, _SHORTEST = 0.02, 20, 24
_UNDAMPED = (2, 0.95)
"""Readier than the probe's test, since there is no second look."""


def observed_instability(rig: Rig, wiring: Wiring, columns: dict[str, Column]) -> Probe | None:
    """A runaway, or a lasting oscillation well above the noise, after the last change and the last fault."""
    name = wiring.controlled or ""
    driven = [n for n in (SETPOINT, DISTURBANCE, *wiring.plant_inputs) if n in columns and n != wiring.actuator]
    changes = [int(np.flatnonzero(np.diff(columns[n])).max(initial=0)) for n in driven]
    calm = columns[name][max(*changes, *(fault_ticks(rig, fault).stop for fault in rig.fault), 0) :]
    signal = rig.signal(name)
    visible = max(_VISIBLE * signal.span, _NOISE_WIDTHS * signal.noise)
    if len(calm) >= _SHORTEST and Trend(calm, visible, signal.resolution).undamped(*_UNDAMPED):
        return Probe("unstable", f"{name} oscillates, and the oscillation does not die away")
    error = np.abs(calm - columns[SETPOINT][-1])
    if len(calm) >= _SHORTEST and not signal.range[0] <= calm[-1] <= signal.range[1] and error[-1] >= error.mean():
        return Probe("unstable", f"{name} has left its range, and does not come back")
    return None
