"""How finely to step a co-simulation. Some tools take one Euler step for each call, however long that is."""

from __future__ import annotations

import math
from contextlib import closing, suppress

import numpy as np

from hil.catalog.plant import PlantContext
from hil.catalog.plants.fmu import MAX_SUBSTEPS
from hil.catalog.plants.step_probe import PROBE_TICKS, RUNAWAY, stepped_value
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.errors import KeyProblem
from plant_sim.fmu.simulation import FmuModel, FmuPlant
from plant_sim.plant import SimulationError

# Halving the step may change the frequency response by this fraction, up to half the Nyquist frequency. Euler's rule is
# then wrong by twice as much there, which is 0.6°, and by less in proportion at lower frequencies.
_TOLERANCE = 0.005
# Where the response is below this fraction of its peak, the change is taken as a fraction of that.
_RESPONSE_FLOOR = 1e-3

# Any fixed-step rule at least halves its error with its step. A change that is small, and does not fall even to this
# share of the last one, is the noise of a solver that chooses its own steps.
_CONVERGING_SHARE = 0.8
_MAX_SOLVER_NOISE = 0.05

# An output has moved only by the solver's own error if that is less than this many tolerances of its value.
_MIN_MOVE_TOLERANCES = 100


def converged_substeps(model: FmuModel, context: PlantContext) -> int:
    """Halve the communication step until the response to a step no longer changes. Return the steps in a tick."""
    for ticks in PROBE_TICKS:
        coarse = _step_response(model, context, 1, ticks)
        if len(coarse) <= ticks or _has_moved(model, coarse).any():
            break

    substeps = 1
    last_change = math.inf
    while substeps <= MAX_SUBSTEPS:
        fine = _step_response(model, context, 2 * substeps, ticks)
        takes_no_step = len(fine) == 1
        # Either the FMU has a fixed step and refuses a shorter one, or it cannot run at all, as the run will report.
        if takes_no_step and (len(coarse) > ticks or substeps == MAX_SUBSTEPS):
            return substeps
        change = math.inf if takes_no_step else _change(model, coarse, fine)
        if change <= _TOLERANCE or _CONVERGING_SHARE * last_change < change < _MAX_SOLVER_NOISE:
            return substeps
        last_change = change
        coarse = fine
        substeps *= 2
    raise KeyProblem(
        "plant.substeps",
        f"the response of {model.archive.name} still changes with {MAX_SUBSTEPS} communication steps in a tick. "
        "Export it for model exchange or with a variable-step solver, or give the number of steps here",
    )


def _step_response(model: FmuModel, context: PlantContext, substeps: int, ticks: int) -> FloatArray:
    """Step every analogue input. Return a row of analogue outputs for each tick, until the model fails or runs away."""
    variables = model.archive.variables
    inputs = [
        stepped_value(context.signals[signal]) if variables[name].is_real else context.signals[signal].nominal
        for signal, name in model.inputs.items()
    ]
    with closing(FmuPlant(model, context.sample_time_s, substeps)) as plant:
        rows = [plant.read()]
        with suppress(SimulationError):
            while len(rows) <= ticks and abs(sum(rows[-1])) < RUNAWAY:
                plant.step(inputs)
                rows.append(plant.read())
    return np.array(rows)[:, [variables[name].is_real for name in model.outputs.values()]]


def _has_moved(model: FmuModel, response: FloatArray) -> FloatArray:
    return np.asarray(np.ptp(response, axis=0) > _MIN_MOVE_TOLERANCES * model.tolerance * np.abs(response).max(axis=0))


def _change(model: FmuModel, coarse: FloatArray, fine: FloatArray) -> float:
    """Return the largest relative difference between the frequency responses that two step responses give."""
    if len(coarse) == 1 or abs(len(coarse) - len(fine)) > 1:
        # One failed or ran away before the other.
        return math.inf
    if not (np.isfinite(coarse).all() and np.isfinite(fine).all()):
        return math.inf
    length = min(len(coarse), len(fine))
    moved = np.flatnonzero(_has_moved(model, fine[:length]))
    # A response that has not died away is faded out, or its abrupt end would hide the high frequencies.
    fade = np.cos(np.linspace(0, np.pi / 2, length - 1, endpoint=False))[:, None] ** 2

    def spectrum(response: FloatArray) -> ComplexArray:
        pulse_response = np.diff(response[:length, moved], axis=0)
        return np.fft.rfft(fade * pulse_response, length, axis=0)[: length // 4 + 1]

    with np.errstate(all="ignore"):
        sizes = np.abs(spectrum(fine))
        changes = np.abs(spectrum(fine) - spectrum(coarse)) / np.maximum(sizes, _RESPONSE_FLOOR * sizes.max(axis=0))
    return float(changes.max(initial=0.0))
