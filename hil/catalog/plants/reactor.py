"""`plant.model = "reactor"`: a tubular reactor, fed at its inlet and measured over a window at its outlet."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hil.catalog.controllers import ESTIMATE
from hil.catalog.plants import PlantSection, Process
from hil.core.errors import KeyProblem
from hil.core.report_items import Exhibit, Panel
from hil.rigfile.base import Count, NotNegative, Number, Section
from hil.rigfile.rig import Rig
from plant_sim.linear import LinearPlant, sample
from plant_sim.plant import ParameterError
from plant_sim.reactor.equations import INLET, PERCENTS, PROFILES, SENSORS, Parameters, reactor_model, uniform_state
from plant_sim.reactor.galerkin import MAX_NODES, low_order_transport, simulation_transport

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hil.core.record import Record

_MOST_COLUMNS = 600
_EVEN_TICKS = 10
_DECADES = 7


class DesignModel(Section):
    """A constant that is left out is the plant's: the paper's observers know theirs."""

    N: Annotated[Count, Field(ge=2, le=MAX_NODES)] = 6
    dispersion: Number | None = None
    velocity: Number | None = None
    k0: Number | None = None
    stoichiometry: Number | None = None


class Settings(PlantSection):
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
        return Parameters(**{field.name: getattr(self, field.name) for field in fields(Parameters)})

    def told(self, rig: Rig) -> Parameters:
        """What the design takes the parameters to be."""
        try:
            return replace(self.parameters(), **rig.model.model_dump(exclude={"N"}, exclude_none=True))
        except ParameterError as error:
            raise KeyProblem(f"model.{error.name}", error.cause) from error

    def process(self, rig: Rig) -> Process:
        for name in rig.signals:
            if rig.rest(name):
                raise KeyProblem(f"signals.{name}", "concentrations are absolute: let the range and nominal start at 0")
        true, told = self.parameters(), self.told(rig)
        truth = sample(reactor_model(true, simulation_transport(true)), rig.sample_time)
        start = uniform_state(truth, self.initial_reactant, self.initial_product)
        return Process(
            lambda: LinearPlant(truth, initial=start),
            truth.inputs,
            truth.outputs,
            sensors=(INLET, SENSORS["product"]),
            design_model=reactor_model(told, low_order_transport(told, rig.model.N)),
            truth_model=truth,
            profiles=PROFILES,
        )

    def run_exhibits(self, rig: Rig, record: Record) -> list[Exhibit]:
        species = [name for name in PROFILES if name in record.facts.wiring.estimates]
        starts = np.unique(np.geomspace(1, rig.ticks, _MOST_COLUMNS).astype(int)) - 1

        def draw(figure: Figure) -> None:
            from matplotlib.colors import LogNorm

            stack = figure.subplots(len(species), 1, sharex=True, squeeze=False)[:, 0]
            for axes, name in zip(stack, species, strict=True):
                gaps = [record.columns[part + ESTIMATE] - record.columns[part] for part in PROFILES[name]]
                sizes = np.maximum.reduceat(np.abs(gaps)[:, record.scenario], starts, axis=1)
                top = sizes.max() or 1.0
                sizes, scale = np.maximum(sizes, top / 10**_DECADES), LogNorm(top / 10**_DECADES, top)
                places_m = np.array(PERCENTS) / 100 * self.length
                mesh = axes.pcolormesh(starts * rig.sample_time, places_m, sizes, norm=scale)
                axes.set(ylabel="from the inlet, m", ylim=(0, self.length))
                axes.axhline(self.length * (1 - self.window), color="white", ls="--", lw=0.8)
                figure.colorbar(mesh, ax=axes, label=f"error in {name}", pad=0.01)
            stack[-1].set_xscale("symlog", linthresh=_EVEN_TICKS * rig.sample_time)
            stack[-1].set(xlabel="time, s", xlim=(0, rig.scenario.duration))
            stack[-1].xaxis.set_major_formatter("{x:g}")

        caption = "The size of the error, on a time axis that turns logarithmic. The sensors lie above the dashes."
        return [Panel("Error over position and time", caption, draw, 0.5 + 1.9 * len(species))] if species else []
