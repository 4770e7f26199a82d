"""The design model of the firmware's estimator: a few modes, and a few surface points in place of all 568 cells.

Summing the evaporation over a few weighted points is known as empirical cubature. Unlike the paper's model, this one is
trained over the whole range of operation. Each field's first mode is constant, so the first state is the total
moisture.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from plant_sim.dryer import equations
from plant_sim.dryer.grid import Floats, Grid, Integers, make_grid, split_fields
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.reduced import principal_modes
from plant_sim.dryer.simulation import MOISTURE, Chip

# The model's size, which sets the firmware's time and memory.
MOISTURE_MODES = 6
TEMPERATURE_MODES = 5
POINTS = 12

# The model is trained on a run from each of this many initial moistures, in each of this many air temperatures.
_TRAINING_MOISTURES = 4
_TRAINING_AIRS = 3

# A run gives a snapshot at this interval until the chip is dry, or until it has this many, since some chips never dry.
_SNAPSHOT_INTERVAL_S = 5.0
_DRY_MOISTURE = 0.02
_MAX_SNAPSHOTS = 400

# A run's first snapshots weigh more. For minutes, how fast a chip warms is the only sign of its moisture, a faint one.
_EARLY_SNAPSHOTS = 7
_EARLY_WEIGHT = 10.0

# The equation that the points' areas add up to the chip's weighs this much more than any other, so that it holds.
_TOTAL_AREA_WEIGHT = 100.0
# Once all points are chosen, each is chosen again this many times, since an early choice is seldom still the best.
_EXCHANGE_ROUNDS = 3
# The non-negative least squares are ill-conditioned, so they get far more iterations than SciPy's default.
_MAX_NNLS_ITERATIONS = 1000
# Added to the size of a snapshot's evaporation, which is zero for a chip in equilibrium.
_FLUX_FLOOR = 1e-12


@dataclass(frozen=True)
class Skeleton:
    """The modes and surface points of the design model.

    Attributes:
        moisture_modes: A row for each node and a column for each mode. A mode's mean square over the chip is 1.
        temperature_modes: The same for the temperature.
        points: The surface nodes at which evaporation is computed.
        weights: The area that each point stands for, in m² per m³ of chip. All are positive.
    """

    moisture_modes: Floats
    temperature_modes: Floats
    points: Integers
    weights: Floats


def train(chip: Parameters, moisture_range: tuple[float, float], air_range: tuple[float, float]) -> Skeleton:
    """Find the modes and surface points, from runs of the finite-volume model that span the range of operation.

    Args:
        chip: The chip's constants. Its initial moisture is not used.
        moisture_range: The lowest and highest initial moisture, in kg/kg.
        air_range: The lowest and highest air temperature, in K.

    Returns:
        The modes and the points.
    """
    grid = make_grid(chip)
    initial_moistures = np.linspace(*moisture_range, _TRAINING_MOISTURES)
    airs = np.linspace(*air_range, _TRAINING_AIRS)
    runs = [
        _snapshots(replace(chip, initial_moisture=initial_moisture), grid, air)
        for initial_moisture, air in itertools.product(initial_moistures, airs)
    ]
    is_early = np.concatenate([np.arange(len(run)) < _EARLY_SNAPSHOTS for run in runs])
    snapshot_weights = np.where(is_early, _EARLY_WEIGHT, 1.0)

    moisture, temperature = split_fields(np.vstack(runs))
    moisture_modes = _modes(grid, moisture, snapshot_weights, MOISTURE_MODES)
    temperature_modes = _modes(grid, temperature, snapshot_weights, TEMPERATURE_MODES)

    # The points are fitted to the fields as the modes represent them, since the firmware has nothing else.
    moisture = (moisture * grid.volume) @ moisture_modes @ moisture_modes.T
    temperature = (temperature * grid.volume) @ temperature_modes @ temperature_modes.T
    vapour = equations.activity(chip, moisture, temperature) * equations.saturated_vapour(temperature)
    all_modes = np.hstack([moisture_modes, temperature_modes])
    points, areas = _surface_points(grid, all_modes, vapour - chip.air_humidity, snapshot_weights)
    return Skeleton(moisture_modes, temperature_modes, points, areas)


def _snapshots(chip: Parameters, grid: Grid, air: float) -> Floats:
    """Dry a chip in air of constant temperature, and return a row for each snapshot of its state."""
    plant = Chip(chip, _SNAPSHOT_INTERVAL_S, grid)
    states: list[Floats] = []
    while len(states) < _MAX_SNAPSHOTS:
        is_wet = plant.read()[plant.outputs.index(MOISTURE)] > _DRY_MOISTURE
        if not is_wet and len(states) >= _EARLY_SNAPSHOTS:
            break
        states.append(plant.state.copy())
        plant.step([air])
    return np.array(states)


def _modes(grid: Grid, field: Floats, snapshot_weights: Floats, count: int) -> Floats:
    """Find one field's modes: the constant one, then the strongest in its variation about the chip's mean."""
    chip_mean = field @ grid.volume
    variation = snapshot_weights[:, None] * (field - chip_mean[:, None])
    # A constant snapshot that outweighs all others comes out as the first mode. Even modes that no snapshot excites
    # are then orthogonal to it.
    constant = np.full(grid.node_count, 1 + np.linalg.norm(variation))
    modes, _ = principal_modes(np.vstack([constant, variation]), grid.volume)
    return modes[:, :count]


def _surface_points(grid: Grid, modes: Floats, flux: Floats, snapshot_weights: Floats) -> tuple[Integers, Floats]:
    """Choose, greedily, the nodes and areas whose sum best gives each mode's share of each snapshot's evaporation."""
    surface = np.flatnonzero(grid.area)
    flux_sizes = np.linalg.norm(flux[:, surface], axis=1) + _FLUX_FLOOR
    scaled_flux = flux[:, surface] * (snapshot_weights / flux_sizes)[:, None]

    # There is an equation for each mode and snapshot, and a column for each surface node. The triangular factor of a
    # QR decomposition has the same sums of squares as those thousands of rows.
    flux_factor = np.linalg.qr(scaled_flux, mode="r")
    mode_rows = np.linalg.qr(np.vstack([flux_factor * mode for mode in modes[surface].T]), mode="r")
    total_area_row = np.full(len(surface), _TOTAL_AREA_WEIGHT * np.abs(mode_rows).max())
    matrix = np.vstack([mode_rows, total_area_row])
    whole_surface_sums = matrix @ grid.area[surface]

    def residual(columns: list[int]) -> float:
        _, norm = nnls(matrix[:, columns], whole_surface_sums, maxiter=_MAX_NNLS_ITERATIONS)
        return float(norm)

    def add_best_point(columns: list[int]) -> list[int]:
        trials = [[*columns, column] for column in range(len(surface)) if column not in columns]
        return min(trials, key=residual)

    chosen: list[int] = []
    for _ in range(POINTS):
        chosen = add_best_point(chosen)
    for _ in range(_EXCHANGE_ROUNDS * POINTS):
        without_oldest = chosen[1:]
        chosen = add_best_point(without_oldest)
    areas, _ = nnls(matrix[:, chosen], whole_surface_sums, maxiter=_MAX_NNLS_ITERATIONS)
    return surface[chosen][areas > 0], areas[areas > 0]
