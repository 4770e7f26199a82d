"""The paper's experiments (section 5), repeated on this chip in floating point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plant_sim.dryer.grid import Floats, make_grid
from plant_sim.dryer.observability import responses, rest_state
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.reduced import ReducedModel, errors, kalman_estimates, reduce
from plant_sim.dryer.simulation import history

AIR_K, DURATION_S, SNAPSHOTS, SAMPLE_TIME_S = 373.15, 1100.0, 100, 5.0
MODES_A_FIELD = 5
STARTS = (0.8, 0.6, 0.4, 0.2)
"""Initial moistures. The model is made from the first alone."""
GUESSES = ((1.0, 200.0), (0.6, 83.5), (0.8, 0.0))
"""The filter's first guess, and its P0."""
ORDERS = (6, 8, 10, 12, 14, 16, 20, 24, 30, 40, 50)
TIMES_S = np.linspace(0, DURATION_S, SNAPSHOTS)


@dataclass(frozen=True)
class Study:
    """Errors are (ε_T, ε_x, ε_X). A measure is NaN where the model of that order has no stable rest."""

    energy: Floats
    model_errors: Floats
    """For each of `STARTS`."""
    totals: Floats
    """For each of `STARTS`: total moisture at `TIMES_S`, by finite volumes and by the reduced model."""
    filter_errors: Floats
    """For each of `GUESSES`."""
    measure_by_cell: Floats
    measure_by_order: Floats
    """For the partly hidden face, at each of `ORDERS`."""


def snapshots(chip: Parameters, start: float = STARTS[0]) -> Floats:
    return history(replace(chip, initial_moisture=start), np.full(SNAPSHOTS, AIR_K), float(TIMES_S[1]))


def paper_model(chip: Parameters, modes_a_field: int = MODES_A_FIELD) -> ReducedModel:
    return reduce(chip, make_grid(chip), snapshots(chip), modes_a_field)


def model_run(model: ReducedModel, start: float) -> tuple[Floats, Floats]:
    """The state at `TIMES_S`, by finite volumes and by the reduced model."""
    true = snapshots(model.chip, start)
    return true, model.expand(model.simulate(model.project(true[0]), AIR_K, TIMES_S))


def filter_errors(model: ReducedModel, first_guess: float, first_variance: float) -> tuple[float, float, float]:
    air = np.full(round(DURATION_S / SAMPLE_TIME_S) + 1, AIR_K)
    true = history(replace(model.chip, initial_moisture=STARTS[0]), air, SAMPLE_TIME_S)
    readings = np.hsplit(true, 2)[1] @ model.grid.sensor
    estimates = kalman_estimates(model, readings, AIR_K, SAMPLE_TIME_S, first_guess, first_variance)
    return errors(model.grid, true, model.expand(estimates))


def study(chip: Parameters) -> Study:
    model = paper_model(chip)
    grid, runs = model.grid, [model_run(model, start) for start in STARTS]
    by_cell, by_order = np.full(grid.node.shape, np.nan), np.full(len(ORDERS), np.nan)
    for position, order in enumerate(ORDERS):
        sized = paper_model(chip, order // 2)
        if (rest := rest_state(sized)) is not None:
            found = responses(sized, rest)
            by_order[position] = np.trace(found.gramian(grid.sensor))
            if order == 2 * MODES_A_FIELD:
                by_cell = found.measure_at_each_node()[grid.node]
    return Study(
        np.array(model.energy),
        np.array([errors(grid, *run) for run in runs]),
        np.array(runs)[..., : len(grid.volume)] @ grid.volume,
        np.array([filter_errors(model, *guess) for guess in GUESSES]),
        by_cell,
        by_order,
    )
