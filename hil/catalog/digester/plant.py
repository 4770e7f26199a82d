"""`plant.model = "digester"`: steam sets the inlet temperature, and the outlet's is measured."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hil.catalog.digester.report import model_error_items
from hil.catalog.plant import FittedLog, ModelFit, PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.linear import linear_process
from hil.catalog.plants.named_signals import named_ports
from hil.catalog.section import Count, Name, Number, Section
from hil.core.errors import KeyProblem
from hil.core.report_items import ReportItem
from plant_sim.digester import equations
from plant_sim.digester.collocation import MAX_POINTS, collocation_model
from plant_sim.digester.equations import OUTLET, Parameters
from plant_sim.digester.simulation import simulation_model


class Constants(Section):
    """What the simulated plant and the design model both have. `Parameters` says what each is."""

    vf: Number = Parameters.vf
    df: Number = Parameters.df
    vc: Number = Parameters.vc
    dc: Number = Parameters.dc
    kf: Number = Parameters.kf

    @model_validator(mode="after")
    def _physical(self) -> Self:
        self.parameters()
        return self

    def parameters(self) -> Parameters:
        """Return the constants as the equations take them."""
        return Parameters(self.vf, self.df, self.vc, self.dc, self.kf)


class DesignModel(Constants):
    """A collocation model on N interior points. The defaults are the paper's fit for N = 7."""

    N: Annotated[Count, Field(ge=1, le=MAX_POINTS)] = 7
    vf: Number = 0.0161
    df: Number = 0.0476
    vc: Number = 0.0078
    dc: Number = 0.0420


class Point(Section):
    """A place whose temperature is a hidden output. Height 0 is the steam inlet, and 1 the outlet."""

    phase: Literal["liquor", "chips"] = "liquor"
    height: Annotated[Number, Field(ge=0, le=1)]


class Settings(PlantSection, Constants):
    """The two-phase heat balance of a digester."""

    Model = DesignModel

    points: dict[Name, Point] = Field(default_factory=lambda: {"c6": Point(height=0.42)}, max_length=32)

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        if "outlet" in self.points:
            raise KeyProblem("plant.points.outlet", "is the measured output's name. Choose another")
        return named_ports(["steam"], ["outlet", *self.points])

    def process(self, context: PlantContext) -> Process:
        """Prepare a fine model to simulate, and a collocation model to design on."""
        ports = self.ports()
        points = self._output_points()
        told: DesignModel = context.model
        design = collocation_model(told.parameters(), told.N, points)
        return linear_process(context, ports, simulation_model(self.parameters(), points), design)

    def fit_design_model(self, context: PlantContext, log: FittedLog) -> ModelFit:
        """Fit the collocation model by itself, since at a low order it needs other values than the PDE's."""
        # Only `hil identify` needs this, and it is slow to import.
        from hil.catalog.digester.collocation_fit import fit_collocation

        told: DesignModel = context.model
        points = self._output_points()
        return fit_collocation(log, self.parameters(), told.parameters(), told.N, points, context.sample_time_s)

    def design_items(self, context: PlantContext) -> list[ReportItem]:
        """Show how far the design model lies from the plant."""
        told: DesignModel = context.model
        return model_error_items(context, self.parameters(), told.parameters(), told.N)

    def _output_points(self) -> dict[str, equations.Point]:
        hidden = {name: equations.Point(point.phase, point.height) for name, point in self.points.items()}
        return {"outlet": OUTLET} | hidden
