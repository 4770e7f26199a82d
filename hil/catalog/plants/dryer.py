"""`plant.model = "dryer"`: a wood chip in hot air. Part of one face's temperature is measured."""

from __future__ import annotations

from dataclasses import fields
from typing import Self

from pydantic import model_validator

from hil.catalog.plants import PlantSection, Process
from hil.core.errors import KeyProblem
from hil.core.report_items import Exhibit
from hil.rigfile.base import Count, Number, Range, Section
from hil.rigfile.rig import Rig
from plant_sim.dryer.parameters import COLDEST_K, HOTTEST_K, Parameters
from plant_sim.dryer.simulation import AIR, SECTION, SURFACE, Chip

PROFILE = "section"
_HOTTEST_MODEL_K = 473.15


class Constants(Section):
    """What the truth and the design model both have. `Parameters` says what each is."""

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
        return Parameters(**self.model_dump(include={entry.name for entry in fields(Parameters)}))


class DesignModel(Constants):
    """It has no initial moisture: only the range that chips come in."""

    moisture_range: Range = (0.3, 1.1)
    air_range: Range = (353.15, 393.15)

    @model_validator(mode="after")
    def _trainable(self) -> Self:
        for key, (low, high) in (("moisture_range", (0.0, 2.0)), ("air_range", (COLDEST_K, _HOTTEST_MODEL_K))):
            if getattr(self, key)[0] < low or getattr(self, key)[1] > high:
                raise KeyProblem(key, f"must lie within {low:g} to {high:g}")
        return self


class Settings(PlantSection, Constants):
    Model = DesignModel

    initial_moisture: Number = Parameters.initial_moisture

    def process(self, rig: Rig) -> Process:
        for name in (AIR, SURFACE):
            low, high = rig.signal(name).range
            if low < COLDEST_K or high > HOTTEST_K:
                raise KeyProblem(f"signals.{name}.range", f"must lie within {COLDEST_K:g} to {HOTTEST_K:g} kelvin")
        return Process(
            lambda: Chip(self.parameters(), rig.sample_time),
            Chip.inputs,
            Chip.outputs,
            sensors=(SURFACE, AIR),
            profiles={PROFILE: SECTION},
        )

    def design_exhibits(self, rig: Rig) -> list[Exhibit]:
        from hil.catalog.plants._dryer_study import study_exhibits

        return study_exhibits(rig.model.parameters())
