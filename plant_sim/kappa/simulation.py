"""The simulated plant: a digester that the rig steps, and the outputs that are read from its state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from plant_sim.kappa.cells import (
    CELL_COLUMNS,
    ENTRAPPED_ROWS,
    FREE_ROWS,
    SOLID_ROWS,
    Cells,
    residence_min,
    steady_state,
)
from plant_sim.kappa.digester import Digester, Floats
from plant_sim.kappa.equations import ALKALI, FAST_LIGNIN, FREE, HEAT, LIQUOR_TEMPERATURE, SLOW_LIGNIN
from plant_sim.plant import ParameterError

__all__ = ["KAPPA", "DigesterPlant", "Profile", "output_names", "residence_min"]

# The name of the first output: the Kappa number of the pulp that leaves the vessel.
KAPPA = "kappa"


@dataclass(frozen=True)
class Profile:
    """The conditions along the vessel. Each array has a column for each cell, from the top.

    Attributes:
        kappa: The Kappa number of the chips.
        solids: A row for each solid, in kg per m³ of chips.
        entrapped: A row for each species, in kg per m³ of entrapped liquor.
        free: A row for each species, in kg per m³ of free liquor.
        chip_temperature: In °C.
        liquor_temperature: The free liquor's, in °C.
        liquor_flow: The downward flow of free liquor into the first cell, then out of each cell, in m³/min.
        extraction_flow: The flow out through the extraction screen, in m³/min.
    """

    kappa: Floats
    solids: Floats
    entrapped: Floats
    free: Floats
    chip_temperature: Floats
    liquor_temperature: Floats
    liquor_flow: Floats
    extraction_flow: float


def output_names(digester: Digester) -> tuple[str, ...]:
    """Name the plant's outputs, in the order in which `DigesterPlant.read` gives them."""
    return (
        KAPPA,
        "yield",  # % of the dry wood that leaves as pulp
        "residual_alkali",  # kg/m³ in the extracted liquor
        *(f"{zone.name}_{KAPPA}" for zone in digester.zones),  # at the end of each zone
        *(f"{zone.name}_temperature" for zone in digester.zones),  # °C of the chips, at the end of each zone
        *(f"{heater.name}_inlet" for heater in digester.heaters),  # °C of the liquor that each heater draws
    )


class DigesterPlant:
    """A digester as a `Plant`. It starts in the steady state of its operating point."""

    def __init__(self, digester: Digester, operating_point: Mapping[str, float], sample_time_s: float) -> None:
        """Bring the digester to its steady state.

        Args:
            digester: The vessel and its wood.
            operating_point: The nominal value of each of `digester.inputs`, by name. `FEEDS` gives the units.
            sample_time_s: How far each `step` advances.

        Raises:
            ParameterError: The digester cannot work at this operating point.
        """
        self.digester = digester
        self.inputs = digester.inputs
        self.outputs = output_names(digester)
        self._sample_time_min = sample_time_s / 60
        self._zone_end_cells = np.cumsum([zone.cells for zone in digester.zones])
        nominal_inputs = tuple(operating_point[name] for name in self.inputs)
        self._cells = Cells(digester, nominal_inputs)
        self._cells.state[:] = steady_state(digester, nominal_inputs)

    @property
    def state(self) -> Floats:
        """The state, as `equations` lays it out."""
        return self._cells.state

    def read(self) -> list[float]:
        """Return the true value of each of `outputs`. `output_names` gives their units."""
        vessel = self._cells.vessel
        zone_ends = self.state[:, self._zone_end_cells]
        zone_kappas = self._kappa(zone_ends).tolist()
        zone_temperatures = self._chip_temperature(zone_ends).tolist()
        yield_pct = 100 * float(zone_ends[SOLID_ROWS, -1].sum()) / self.digester.constants.chip_density
        residual_alkali = float(self.state[FREE + ALKALI, vessel.extraction_cell])
        heater_inlets = self.state[LIQUOR_TEMPERATURE, vessel.heater_from_cells].tolist()
        return [zone_kappas[-1], yield_pct, residual_alkali, *zone_kappas, *zone_temperatures, *heater_inlets]

    def step(self, inputs: Sequence[float]) -> None:
        """Advance by one sample.

        Args:
            inputs: The value of each of `self.inputs`, constant over the sample.

        Raises:
            ParameterError: A feed is impossible, or the digester changes too fast to simulate.
        """
        try:
            self._cells.set_inputs(inputs)
        except ParameterError as error:
            raise ParameterError("plant", f"during the run, its input {error.name} {error.cause}") from error
        self._cells.advance(self._sample_time_min)

    def profile(self) -> Profile:
        """Return a copy of the present conditions in every cell."""
        cells = self.state[:, CELL_COLUMNS].copy()
        flows = self._cells.liquor_flows()
        return Profile(
            kappa=self._kappa(cells),
            solids=cells[SOLID_ROWS],
            entrapped=cells[ENTRAPPED_ROWS] / self._porosity(cells),
            free=cells[FREE_ROWS],
            chip_temperature=self._chip_temperature(cells),
            liquor_temperature=cells[LIQUOR_TEMPERATURE],
            liquor_flow=flows.downward,
            extraction_flow=flows.extracted,
        )

    def _kappa(self, columns: Floats) -> Floats:
        """Compute the Kappa number in some columns of the state: the paper's equation (7)."""
        lignin = columns[FAST_LIGNIN] + columns[SLOW_LIGNIN]
        return np.asarray(self.digester.constants.kappa_per_lignin * lignin / columns[SOLID_ROWS].sum(axis=0))

    def _porosity(self, columns: Floats) -> Floats:
        return np.asarray(1 - columns[SOLID_ROWS].sum(axis=0) / self._cells.vessel.wall_density)

    def _chip_temperature(self, columns: Floats) -> Floats:
        vessel = self._cells.vessel
        heat_capacity = vessel.wood_heat_capacity + vessel.liquor_heat_capacity * self._porosity(columns)
        return np.asarray(columns[HEAT] / heat_capacity)
