"""An estimator's residuals: what each sensor read, less what the firmware made of it."""

from __future__ import annotations

import numpy as np

from hil.catalog.law import INNOVATION
from hil.core.arrays import FloatArray
from hil.core.record import Record
from hil.core.signals import Tap
from hil.workflows.replay.playback import Playback
from plant_sim.identify.noise import Whiteness, whiteness

# This fraction of the log is left out at its start, since the filter starts wrong.
_START_UP = 0.25

# A row of a model's C counts as a sum of others if it is one to this relative error.
_LINEAR_DEPENDENCE = 1e-6


def residuals(playback: Playback, record: Record) -> dict[str, FloatArray]:
    """Return the residual of each sensor for which the firmware's outputs tell it. It is NaN in the log's gaps."""
    rig = playback.plan.rig
    readings = {name: playback.sent[name] for name in rig.measured_outputs}
    if INNOVATION in rig.device_outputs and len(readings) == 1:
        return {name: np.where(np.isnan(values), np.nan, record.true(INNOVATION)) for name, values in readings.items()}
    estimates = {name: _estimate(playback, record, name) for name in readings}
    return {name: readings[name] - estimate for name, estimate in estimates.items() if estimate is not None}


def after_start_up(residual: FloatArray) -> FloatArray:
    """Return the part of a residual that is judged."""
    return residual[int(_START_UP * len(residual)) :]


def whiteness_tests(playback: Playback, record: Record) -> dict[str, Whiteness]:
    """Test each residual that is long enough."""
    tests = {name: whiteness(after_start_up(values)) for name, values in residuals(playback, record).items()}
    return {name: test for name, test in tests.items() if test}


def _estimate(playback: Playback, record: Record, sensor: str) -> FloatArray | None:
    """The firmware sends this estimate, or else enough estimates of a linear model's other outputs may fix it."""
    plan = playback.plan
    rig = plan.rig
    if sensor in rig.estimated:
        return record.columns[sensor, Tap.ESTIMATED]
    model = (plan.design.process if plan.design else plan.process).design_model
    if model is None or sensor not in model.outputs:
        return None
    others = [name for name in model.outputs if name in rig.estimated]
    if not others:
        return None
    C = model.pick([sensor, *others], model.inputs).system.C
    weights = np.linalg.lstsq(C[1:].T, C[0], rcond=_LINEAR_DEPENDENCE)[0]
    if np.linalg.norm(weights @ C[1:] - C[0]) >= _LINEAR_DEPENDENCE * np.linalg.norm(C[0]):
        return None
    deviations = np.array([record.columns[name, Tap.ESTIMATED] - rig.signals[name].nominal for name in others])
    return np.asarray(rig.signals[sensor].nominal + weights @ deviations)
