"""`plant.model = "digester"`: steam sets the inlet temperature, and the outlet's is measured."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hil.catalog.plants import PlantSection, Process
from hil.catalog.plants._linear import linear_process
from hil.core.errors import KeyProblem
from hil.core.report_items import Exhibit, Panel, Table
from hil.rigfile.base import Count, Name, Number, Section
from hil.rigfile.rig import Rig
from plant_sim.digester import equations
from plant_sim.digester.collocation import MAX_POINTS, collocation_model
from plant_sim.digester.equations import MINUTE_S, OUTLET, Parameters
from plant_sim.digester.simulation import simulation_model
from plant_sim.linear import evaluate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Constants(Section):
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
        return Parameters(self.vf, self.df, self.vc, self.dc, self.kf)


class DesignModel(Constants):
    """The defaults are the paper's fit for N = 7."""

    N: Annotated[Count, Field(ge=1, le=MAX_POINTS)] = 7
    vf: Number = 0.0161
    df: Number = 0.0476
    vc: Number = 0.0078
    dc: Number = 0.0420


class Point(Section):
    phase: Literal["liquor", "chips"] = "liquor"
    height: Annotated[Number, Field(ge=0, le=1)]


class Settings(PlantSection, Constants):
    Model = DesignModel

    points: dict[Name, Point] = Field(default_factory=lambda: {"c6": Point(height=0.42)}, max_length=32)

    def process(self, rig: Rig) -> Process:
        if "outlet" in self.points:
            raise KeyProblem("plant.points.outlet", "is the measured output's name. Choose another")
        points = {"outlet": OUTLET} | {name: equations.Point(p.phase, p.height) for name, p in self.points.items()}
        design = collocation_model(rig.model.parameters(), rig.model.N, points)
        return linear_process(rig, simulation_model(self.parameters(), points), design)

    def design_exhibits(self, rig: Rig) -> list[Exhibit]:
        per_minute = np.geomspace(1e-3, 0.3, 600)
        omega = per_minute / MINUTE_S
        model = collocation_model(rig.model.parameters(), rig.model.N, {"outlet": OUTLET})
        nominal, exact = (evaluate(model.system, 1j * omega), equations.exact_response(self.parameters(), omega))
        box = {name: (value, value) for name, value in vars(self.parameters()).items()}
        box |= {name: rig.campaign.box[f"plant.{name}"] for name in box if f"plant.{name}" in rig.campaign.box}
        bound = equations.error_bound(nominal, omega, box)
        rows = [("Peak of the error bound (19)", f"{bound.max():.3f} at {per_minute[bound.argmax()]:.3f} rad/min")]
        weight = None if rig.uncertainty is None else np.abs(rig.uncertainty.response(omega))
        if weight is not None:
            excess = bound / weight - 1
            where = f"no: the bound exceeds it by {excess.max():.0%} at {per_minute[excess.argmax()]:.3f} rad/min"
            rows.append(("The uncertainty weight covers it", where if excess.max() > 0 else "yes"))

        def draw(figure: Figure) -> None:
            left, right = figure.subplots(1, 2)
            left.loglog(per_minute, np.abs(exact), label="PDE, exact")
            left.loglog(per_minute, np.abs(nominal), "--", label=f"collocation, N = {rig.model.N}")
            right.loglog(per_minute, bound, label="error bound (19)")
            if weight is not None:
                right.loglog(per_minute, weight, "--", label="uncertainty weight")
            for axes, label in ((left, "gain, steam to outlet"), (right, "additive error")):
                axes.set(xlabel="rad/min", ylabel=label)
                axes.legend()

        caption = "The largest gap between the design model and the PDE, over the corners of the rig's box."
        return [Table("Model error, up to 0.3 rad/min", tuple(rows)), Panel("Model and error bound", caption, draw)]
