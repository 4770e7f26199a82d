"""The paper's experiments (section 5), repeated on this chip in floating point. The settings here are the paper's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from plant_sim.dryer.grid import Floats, Grid, make_grid, split_fields
from plant_sim.dryer.kalman import kalman_estimates
from plant_sim.dryer.observability import responses, steady_state
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.reduced import ReducedModel, reduce
from plant_sim.dryer.simulation import history


class Guess(NamedTuple):
    """Where the filter starts."""

    moisture: float  # kg/kg
    variance: float  # P0


class Errors(NamedTuple):
    """Root-mean-square errors over a run, each as a fraction of the true value's span: equation (52)."""

    temperature: float  # ε_T
    moisture: float  # ε_x
    total_moisture: float  # ε_X


# Every run is in air of this temperature, and lasts until the chip is dry.
AIR_K = 373.15
DURATION_S = 1100.0

# The reduced model has this many modes of moisture and as many of temperature, from snapshots at these times.
MODES_A_FIELD = 5
SNAPSHOTS = 100
TIMES_S = np.linspace(0, DURATION_S, SNAPSHOTS)

# The initial moistures at which the model is tested, in kg/kg. It is made from the first alone.
STARTS = (0.8, 0.6, 0.4, 0.2)

# The filter's sample time, and its starts: too wet, too dry, and exact.
SAMPLE_TIME_S = 5.0
GUESSES = (Guess(moisture=1.0, variance=200.0), Guess(moisture=0.6, variance=83.5), Guess(moisture=0.8, variance=0.0))

# The orders of reduced model whose observability is compared.
ORDERS = (6, 8, 10, 12, 14, 16, 20, 24, 30, 40, 50)


@dataclass(frozen=True)
class Study:
    """The results of the paper's experiments. A measure is NaN where the model has no stable steady state.

    Attributes:
        energy: The fraction of the squared singular values that the kept modes have: of moisture, then of temperature.
        model_errors: The reduced model's `Errors`, in a row for each of `STARTS`.
        totals: The total moisture in kg/kg. The axes are (`STARTS`, finite volumes or reduced model, `TIMES_S`).
        filter_errors: The filter's `Errors`, in a row for each of `GUESSES`.
        measure_by_cell: The observability measure κ of a sensor on each single cell.
        measure_by_order: κ of the sensor on the partly hidden face, at each of `ORDERS`.
    """

    energy: Floats
    model_errors: Floats
    totals: Floats
    filter_errors: Floats
    measure_by_cell: Floats
    measure_by_order: Floats


def study(chip: Parameters) -> Study:
    """Test the paper's reduced model, its filter and its observability measure on a chip.

    Args:
        chip: The chip's constants. Its initial moisture is replaced by the paper's.

    Returns:
        The results of every experiment.

    Raises:
        numpy.linalg.LinAlgError: The reduced model of this chip cannot be integrated.
    """
    model = paper_model(chip)
    grid = model.grid
    runs = [model_run(model, start) for start in STARTS]

    measure_by_cell = np.full(grid.node.shape, np.nan)
    measure_by_order = np.full(len(ORDERS), np.nan)
    for index, order in enumerate(ORDERS):
        model_of_order = paper_model(chip, order // 2)
        steady = steady_state(model_of_order)
        if steady is None:
            continue
        perturbed = responses(model_of_order, steady)
        measure_by_order[index] = np.trace(perturbed.gramian(grid.sensor))
        if order == 2 * MODES_A_FIELD:
            measure_by_cell = perturbed.measure_at_each_node()[grid.node]

    return Study(
        energy=np.array(model.energy),
        model_errors=np.array([relative_errors(grid, true, reduced) for true, reduced in runs]),
        totals=np.array(runs)[..., : grid.node_count] @ grid.volume,
        filter_errors=np.array([filter_errors(model, guess) for guess in GUESSES]),
        measure_by_cell=measure_by_cell,
        measure_by_order=measure_by_order,
    )


def snapshots(chip: Parameters, initial_moisture: float = STARTS[0]) -> Floats:
    """Simulate the finite volumes, and return the state at each of `TIMES_S`."""
    interval_s = float(TIMES_S[1])
    return history(replace(chip, initial_moisture=initial_moisture), np.full(SNAPSHOTS, AIR_K), interval_s)


def paper_model(chip: Parameters, modes_per_field: int = MODES_A_FIELD) -> ReducedModel:
    """Make the reduced model as the paper does, from one run."""
    return reduce(chip, make_grid(chip), snapshots(chip), modes_per_field)


def model_run(model: ReducedModel, initial_moisture: float) -> tuple[Floats, Floats]:
    """Simulate the state at each of `TIMES_S`: by the finite volumes, and by the reduced model."""
    true = snapshots(model.chip, initial_moisture)
    coefficients = model.simulate(model.project(true[0]), AIR_K, TIMES_S)
    return true, model.expand(coefficients)


def filter_errors(model: ReducedModel, guess: Guess) -> Errors:
    """Run the paper's filter on noiseless readings of the finite volumes, and measure its errors."""
    air = np.full(round(DURATION_S / SAMPLE_TIME_S) + 1, AIR_K)
    true = history(replace(model.chip, initial_moisture=STARTS[0]), air, SAMPLE_TIME_S)
    _, temperature = split_fields(true)
    estimates = kalman_estimates(
        model,
        readings=temperature @ model.grid.sensor,
        air=AIR_K,
        sample_time_s=SAMPLE_TIME_S,
        first_guess=guess.moisture,
        first_variance=guess.variance,
    )
    return relative_errors(model.grid, true, model.expand(estimates))


def relative_errors(grid: Grid, true: Floats, estimated: Floats) -> Errors:
    """Compare two histories of the state, each with a row for each time."""
    moisture, temperature = split_fields(true)
    moisture_error, temperature_error = split_fields(estimated - true)
    total_moisture = moisture @ grid.volume
    total_moisture_error = moisture_error @ grid.volume
    return Errors(
        temperature=float(np.sqrt(np.mean(temperature_error**2 @ grid.volume)) / np.ptp(temperature)),
        moisture=float(np.sqrt(np.mean(moisture_error**2 @ grid.volume)) / np.ptp(moisture)),
        total_moisture=float(np.sqrt(np.mean(total_moisture_error**2)) / np.ptp(total_moisture)),
    )
