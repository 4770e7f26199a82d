"""The simulated plant: a finite-volume chip that the rig steps, and the outputs that are read from its state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from plant_sim.dryer.grid import SHAPE, Floats, Grid, Integers, make_grid
from plant_sim.dryer.integrator import GAVE_UP, KELVIN_A_MOISTURE, advance
from plant_sim.dryer.parameters import COLDEST_K, HOTTEST_K, Parameters
from plant_sim.plant import ParameterError

__all__ = [
    "AIR",
    "KELVIN_A_MOISTURE",
    "MOISTURE",
    "SECTION",
    "SECTION_SHAPE",
    "SURFACE",
    "TOLERANCE_K",
    "Chip",
    "history",
    "section_nodes",
]

# The input: the air's temperature, in K.
AIR = "air"

# The first output: the mean temperature of the cells that the sensor sees, in K.
SURFACE = "surface"
# The second output: the whole chip's moisture, in kg/kg.
MOISTURE = "moisture"
# The other outputs: the moisture in a quarter of the cross-section at mid-width, i cells in from the end grain and k
# down from the top. The other quarters mirror it.
SECTION_SHAPE = (SHAPE[0] // 2, (SHAPE[2] + 1) // 2)
SECTION = tuple(f"cell_{i}_{k}" for i, k in np.ndindex(SECTION_SHAPE))

# The error that one step of the integrator may make: a hundredth of the built-in sensor's noise.
TOLERANCE_K = 0.002

# The integrator's first step. It is short because a cold chip meets hot air, and error control soon lengthens it.
_FIRST_STEP_S = 0.1


def section_nodes(grid: Grid) -> Integers:
    """List the node of each of the outputs in `SECTION`."""
    along_fibre, through_thickness = SECTION_SHAPE
    mid_width = SHAPE[1] // 2
    return grid.node[:along_fibre, mid_width, :through_thickness].ravel()


class Chip:
    """A drying chip as a `Plant`. It starts with uniform moisture and temperature.

    Attributes:
        grid: The finite volumes.
        state: Every node's moisture, then every node's temperature.
    """

    inputs = (AIR,)
    outputs = (SURFACE, MOISTURE, *SECTION)

    def __init__(
        self, chip: Parameters, sample_time_s: float, grid: Grid | None = None, tolerance_k: float = TOLERANCE_K
    ) -> None:
        """Put a fresh chip in the dryer.

        Args:
            chip: Its constants and its initial state.
            sample_time_s: How far each `step` advances.
            grid: Its finite volumes. By default they are folded by symmetry.
            tolerance_k: The error that one step of the integrator may make.
        """
        self.grid = grid or make_grid(chip)
        self.state = np.repeat([float(chip.initial_moisture), chip.initial_temperature], self.grid.node_count)
        self._packed_chip = chip.packed()
        self._grid_arrays = self.grid.arrays
        self._output_matrix = _output_matrix(self.grid)
        self._sample_time_s = float(sample_time_s)
        self._tolerance_k = tolerance_k
        self._step_s = _FIRST_STEP_S

    def read(self) -> Sequence[float]:
        """Return the true value of each of `outputs`."""
        values: list[float] = (self._output_matrix @ self.state).tolist()
        return values

    def step(self, inputs: Sequence[float]) -> None:
        """Advance by one sample.

        Args:
            inputs: The air's temperature in K, constant over the sample.

        Raises:
            ParameterError: The air is too hot or too cold, or the chip changes too fast to simulate.
        """
        air = float(inputs[0])
        if not COLDEST_K <= air <= HOTTEST_K:
            cause = f"air at {air:g} K is beyond the dryer's {COLDEST_K:g} to {HOTTEST_K:g} K. Check the scenario"
            raise ParameterError("plant", cause)
        self._step_s = advance(
            self._packed_chip,
            self._grid_arrays,
            air,
            self.state,
            duration_s=self._sample_time_s,
            step_s=self._step_s,
            tolerance_k=self._tolerance_k,
        )
        if self._step_s == GAVE_UP:
            raise ParameterError("plant", "this chip changes too fast to simulate. Check its size and coefficients")


def history(chip: Parameters, air: Floats, sample_time_s: float, grid: Grid | None = None) -> Floats:
    """Simulate a fresh chip, and record its whole state.

    Args:
        chip: Its constants and its initial state.
        air: The air's temperature over each sample, in K.
        sample_time_s: The length of a sample.
        grid: Its finite volumes. By default they are folded by symmetry.

    Returns:
        A row for each sample: the state before that sample's air acts.
    """
    plant = Chip(chip, sample_time_s, grid)
    states = np.empty((len(air), len(plant.state)))
    for sample, temperature in enumerate(air):
        states[sample] = plant.state
        plant.step([temperature])
    return states


def _output_matrix(grid: Grid) -> Floats:
    """Build the matrix C for which `C @ state` gives `Chip.outputs`."""
    zeros = np.zeros(grid.node_count)
    surface = np.concatenate([zeros, grid.sensor])
    moisture = np.concatenate([grid.volume, zeros])
    section = np.zeros((len(SECTION), 2 * grid.node_count))
    section[np.arange(len(SECTION)), section_nodes(grid)] = 1.0
    return np.vstack([surface, moisture, section])
