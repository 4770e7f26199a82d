"""The model that the firmware is given: a few modes, and a few surface points in place of all 568.

Unlike the paper's model it is trained over the whole range of operation, and each field's first
mode is the constant one, so the first state is the total moisture.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from plant_sim.dryer import equations
from plant_sim.dryer.grid import Floats, Grid, Integers, make_grid
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.reduced import principal_modes
from plant_sim.dryer.simulation import Chip

MOISTURE_MODES, TEMPERATURE_MODES, POINTS = 6, 5, 12
_SNAPSHOT_S, _MOST_SNAPSHOTS = 5.0, 400
_EARLY_SNAPSHOTS, _EARLY_WEIGHT = 7, 10.0
"""How fast a chip first warms is all that tells its moisture for minutes, and the signal is faint."""
_DRY = 0.02
_AREA_WEIGHT = 100.0


@dataclass(frozen=True)
class Skeleton:
    """Modes have a row a node and a mean square of 1."""

    moisture_modes: Floats
    temperature_modes: Floats
    points: Integers
    """Surface nodes."""
    weights: Floats
    """The area that each stands for, in m² to one m³ of chip. All are positive."""


def train(chip: Parameters, moisture_range: tuple[float, float], air_range: tuple[float, float]) -> Skeleton:
    """From twelve runs of the finite-volume model: four initial moistures in three steady airs."""
    grid = make_grid(chip)
    runs = [
        _snapshots(replace(chip, initial_moisture=start), grid, air)
        for start, air in itertools.product(np.linspace(*moisture_range, 4), np.linspace(*air_range, 3))
    ]
    emphasis = np.concatenate([np.where(np.arange(len(run)) < _EARLY_SNAPSHOTS, _EARLY_WEIGHT, 1.0) for run in runs])
    modes, projected = [], []
    for field, count in zip(np.hsplit(np.vstack(runs), 2), (MOISTURE_MODES, TEMPERATURE_MODES), strict=True):
        varying = emphasis[:, None] * (field - (field @ grid.volume)[:, None])
        # A heavy constant snapshot comes out as the first mode, and keeps even idle modes orthogonal to it.
        constant = np.full(len(grid.volume), 1 + np.linalg.norm(varying))
        modes.append(principal_modes(np.vstack([constant, varying]), grid.volume)[0][:, :count])
        projected.append((field * grid.volume) @ modes[-1] @ modes[-1].T)
    vapour = equations.activity(chip, *projected) * equations.saturated_vapour(projected[1])
    return Skeleton(modes[0], modes[1], *_surface_points(grid, np.hstack(modes), vapour - chip.air_humidity, emphasis))


def _snapshots(chip: Parameters, grid: Grid, air: float) -> Floats:
    plant, states = Chip(chip, _SNAPSHOT_S, grid), list[Floats]()
    while len(states) < _EARLY_SNAPSHOTS or (len(states) < _MOST_SNAPSHOTS and plant.read()[1] > _DRY):
        states.append(plant.state.copy())
        plant.step([air])
    return np.array(states)


def _surface_points(grid: Grid, modes: Floats, flux: Floats, emphasis: Floats) -> tuple[Integers, Floats]:
    """Greedily, the points whose weighted sum best gives each mode's share of each snapshot's flux."""
    surface = np.flatnonzero(grid.area)
    flux = flux[:, surface] * (emphasis / (np.linalg.norm(flux[:, surface], axis=1) + 1e-12))[:, None]
    # The triangular factors have the same sums of squares as thousands of rows.
    shares = np.linalg.qr(np.vstack([np.linalg.qr(flux, mode="r") * mode for mode in modes[surface].T]), mode="r")
    system = np.vstack([shares, np.full(len(surface), _AREA_WEIGHT * np.abs(shares).max())])
    wanted = system @ grid.area[surface]

    def best_with(others: list[int]) -> list[int]:
        trials = [[*others, point] for point in range(len(surface)) if point not in others]
        return min(trials, key=lambda trial: nnls(system[:, trial], wanted, maxiter=1000)[1])

    chosen: list[int] = []
    for _ in range(POINTS):
        chosen = best_with(chosen)
    for _ in range(3 * POINTS):
        chosen = best_with(chosen[1:])  # an early choice is seldom still the best
    weights = nnls(system[:, chosen], wanted, maxiter=1000)[0]
    return surface[chosen][weights > 0], weights[weights > 0]
