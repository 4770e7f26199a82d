"""`plant.model = "reactor"`: a tubular reactor, fed at its inlet and measured over a window at its outlet."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.linear import linear_process
from hil.catalog.reactor.report import error_maps
from hil.catalog.section import Count, NotNegative, Number, Section
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.report_items import ReportItem
from plant_sim.plant import ParameterError
from plant_sim.reactor.equations import INLET, PROFILES, SENSORS, Parameters, reactor_model, uniform_state
from plant_sim.reactor.galerkin import MAX_NODES, low_order_transport, simulation_transport


class DesignModel(Section):
    """A model of N states a species. A constant that is left out is the plant's: the paper's observers know theirs."""

    N: Annotated[Count, Field(ge=2, le=MAX_NODES)] = 6
    dispersion: Number | None = None
    velocity: Number | None = None
    k0: Number | None = None
    stoichiometry: Number | None = None


class Settings(PlantSection):
    """A reactor with dispersion and a first-order reaction. `Parameters` says what each constant is."""

    Model = DesignModel

    dispersion: Number = Parameters.dispersion
    velocity: Number = Parameters.velocity
    length: Number = Parameters.length
    k0: Number = Parameters.k0
    stoichiometry: Number = Parameters.stoichiometry
    window: Number = Parameters.window
    initial_reactant: NotNegative = 1.0
    initial_product: NotNegative = 0.0

    @model_validator(mode="after")
    def _physical(self) -> Self:
        self.parameters()
        return self

    def parameters(self) -> Parameters:
        """Return the simulated plant's constants."""
        return Parameters(**{field.name: getattr(self, field.name) for field in fields(Parameters)})

    def design_parameters(self, model: DesignModel) -> Parameters:
        """Return what the design takes the constants to be."""
        try:
            return replace(self.parameters(), **model.model_dump(exclude={"N"}, exclude_none=True))
        except ParameterError as error:
            raise KeyProblem(f"model.{error.name}", error.cause) from error

    def ports(self) -> PlantPorts:
        """Name the plant's signals. It has no actuator."""
        outputs = (SENSORS["product"], SENSORS["reactant"], *PROFILES["reactant"], *PROFILES["product"])
        return PlantPorts((INLET,), outputs, sensors=(INLET, SENSORS["product"]), profiles=PROFILES)

    def process(self, context: PlantContext) -> Process:
        """Prepare a fine model to simulate, and a coarse one to design on."""
        for name, signal in context.signals.items():
            if signal.nominal:
                raise KeyProblem(f"signals.{name}", "concentrations are absolute: let the range and nominal start at 0")
        true = self.parameters()
        told = self.design_parameters(context.model)
        simulated = reactor_model(true, simulation_transport(true))
        design = reactor_model(told, low_order_transport(told, context.model.N))
        initial = uniform_state(simulated, self.initial_reactant, self.initial_product)
        return linear_process(context, self.ports(), simulated, design, initial)

    def run_items(self, context: PlantContext, record: Record) -> list[ReportItem]:
        """Show each estimated profile's error over position and time."""
        return error_maps(record, self.parameters())
