"""Margins as a linear model predicts them."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np

from hil.analysis.margins.figures import ROBUST, Grid, Response, margins
from hil.catalog.plants import Process
from hil.rigfile.rig import Rig
from plant_sim.linear import LinearModel, evaluate, sample, sampled_response, with_delay_states

_MOST_STATES = 1500


@dataclass(frozen=True)
class ModelLoop:
    omega_rad_s: Grid
    L: Response
    stable: bool | None
    """None where the dead time is too long to find the poles."""
    figures: dict[str, float]
    weighted: Grid | None
    """|W·K·S| on the design model."""


def nominal_response(rig: Rig, process: Process, omega_rad_s: Grid) -> Response:
    """The design model from actuator to controlled output, sampled. Empty if there is none."""
    if process.design_model is None:
        return np.zeros(0, complex)
    return sampled_response(_siso(rig, process, process.design_model), np.exp(1j * omega_rad_s * rig.sample_time))


def model_loop(rig: Rig, process: Process, feedback: control.StateSpace | None) -> ModelLoop | None:
    """The designed controller on the linear truth (or else the design model), with `[loop]` left out."""
    plant = process.truth_model or process.design_model
    if plant is None or feedback is None:
        return None
    plant = _siso(rig, process, plant)
    angles = np.unique(np.concatenate([np.geomspace(1e-6, np.pi, 6000), np.linspace(1e-3, np.pi, 2000)]))
    omega, z = angles / rig.sample_time, np.exp(1j * angles)
    K = evaluate(feedback, z)
    L = K * sampled_response(plant, z)
    stable = _stable(plant, feedback)
    figures, weighted = margins(omega, 1 / (1 + L)) if stable is not False else {}, None
    if rig.uncertainty and process.design_model:
        weighted = np.abs(rig.uncertainty.response(omega) * K / (1 + K * nominal_response(rig, process, omega)))
        if _stable(_siso(rig, process, process.design_model), feedback) is not False:
            figures[ROBUST] = float(weighted.max())
    return ModelLoop(omega, L, stable, figures, weighted)


def _siso(rig: Rig, process: Process, model: LinearModel) -> LinearModel:
    return sample(model.pick([process.controlled or ""], [process.actuator or ""]), rig.sample_time)


def _stable(plant: LinearModel, feedback: control.StateSpace) -> bool | None:
    if plant.delays_s[0] / plant.system.dt > _MOST_STATES:
        return None
    return bool(np.abs(control.feedback(with_delay_states(plant), feedback).poles()).max(initial=0) < 1)
