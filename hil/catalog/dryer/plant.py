"""`plant.model = "dryer"`: a wood chip in hot air. Part of one face's temperature is measured."""

from __future__ import annotations

from dataclasses import fields
from functools import partial
from typing import Self

from pydantic import model_validator

from hil.catalog.channels import require_range
from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.substeps import start_in_substeps
from hil.catalog.section import Count, Number, Range, Section
from hil.core.errors import KeyProblem
from hil.core.report_items import ReportItem
from plant_sim.dryer.parameters import COLDEST_K, HOTTEST_K, Parameters
from plant_sim.dryer.simulation import AIR, SECTION, SURFACE, Chip

# The moistures in a cut through the chip are judged together, under this name.
PROFILE = "section"

# What a design model may be trained for: moisture in kg/kg, and air in kelvin.
_TRAINABLE = {"moisture_range": (0.0, 2.0), "air_range": (COLDEST_K, 473.15)}


class Constants(Section):
    """What the simulated plant and the design model both have. `Parameters` says what each is."""

    length: Number = Parameters.length
    width: Number = Parameters.width
    thickness: Number = Parameters.thickness
    dry_density: Number = Parameters.dry_density
    wood_heat_capacity: Number = Parameters.wood_heat_capacity
    water_heat_capacity: Number = Parameters.water_heat_capacity
    conductivity: Number = Parameters.conductivity
    conductivity_slope: Number = Parameters.conductivity_slope
    conductivity_ratio: Number = Parameters.conductivity_ratio
    diffusivity: Number = Parameters.diffusivity
    diffusivity_exponent: Number = Parameters.diffusivity_exponent
    diffusivity_ratio: Number = Parameters.diffusivity_ratio
    fibre_saturation: Number = Parameters.fibre_saturation
    isotherm_exponent: Number = Parameters.isotherm_exponent
    heat_transfer: Number = Parameters.heat_transfer
    mass_transfer: Number = Parameters.mass_transfer
    latent_heat: Number = Parameters.latent_heat
    air_humidity: Number = Parameters.air_humidity
    initial_temperature: Number = Parameters.initial_temperature
    visible_cells: Count = Parameters.visible_cells

    @model_validator(mode="after")
    def _physical(self) -> Self:
        self.parameters()
        return self

    def parameters(self) -> Parameters:
        """Return the constants as the equations take them."""
        return Parameters(**self.model_dump(include={entry.name for entry in fields(Parameters)}))


class DesignModel(Constants):
    """What the filter is told. It has no initial moisture: only the range that chips come in."""

    moisture_range: Range = (0.3, 1.1)
    air_range: Range = (353.15, 393.15)

    @model_validator(mode="after")
    def _trainable(self) -> Self:
        for key, (low, high) in _TRAINABLE.items():
            if getattr(self, key)[0] < low or getattr(self, key)[1] > high:
                raise KeyProblem(key, f"must lie within {low:g} to {high:g}")
        return self


class Settings(PlantSection, Constants):
    """A chip that is simulated by finite volumes."""

    Model = DesignModel

    initial_moisture: Number = Parameters.initial_moisture

    def ports(self) -> PlantPorts:
        """Name the plant's signals. It has no actuator."""
        return PlantPorts(Chip.inputs, Chip.outputs, sensors=(SURFACE, AIR), profiles={PROFILE: SECTION})

    def process(self, context: PlantContext) -> Process:
        """Prepare the simulation. It has no linear design model."""
        for name in (AIR, SURFACE):
            signal = require_range(context.signals[name])
            if signal.low < COLDEST_K or signal.high > HOTTEST_K:
                raise KeyProblem(f"signals.{name}.range", f"must lie within {COLDEST_K:g} to {HOTTEST_K:g} kelvin")
        simulate = partial(Chip, self.parameters())
        return Process(
            ports=self.ports(), sample_time_s=context.sample_time_s, start=partial(start_in_substeps, simulate, context)
        )

    def design_items(self, context: PlantContext) -> list[ReportItem]:
        """Show the paper's method on the chip of `[model]`."""
        from hil.catalog.dryer.study_report import study_items

        return study_items(context.model.parameters())
