"""`plant.model = "kappa"`: a whole continuous digester. A heater is moved, and the pulp's Kappa number is measured."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hil.catalog.controllers import mpc
from hil.catalog.plants import PlantSection, Process
from hil.catalog.plants._kappa_exhibits import model_exhibits, quality_panel, steady_exhibits
from hil.catalog.plants._kappa_model import findings
from hil.core.errors import KeyProblem, nearest
from hil.core.record import Record
from hil.core.report_items import Exhibit
from hil.rigfile.base import Count, Name, Number, Section
from hil.rigfile.rig import Rig
from plant_sim.kappa import digester as library
from plant_sim.kappa.digester import WOODS, Constants, Digester
from plant_sim.kappa.experiment import Experiment, Findings
from plant_sim.kappa.simulation import KAPPA, DigesterPlant
from plant_sim.plant import ParameterError

PerSolid = tuple[Number, Number, Number, Number, Number]
_STEP_SHARE = 1 / 3
"""Of the room between an input's operating point and the nearer end of its range."""
_FINEST_SAMPLING = 500


class Zone(Section):
    name: Name
    cells: Count
    height: Number
    area: Number


class Heater(Section):
    name: Name
    from_cell: Count
    to_cell: Count
    flow: Number


class Kinetics(Section):
    """Where the wood differs from the one that `wood` names."""

    a1: PerSolid | None = None
    a2: PerSolid | None = None
    e1: PerSolid | None = None
    e2: PerSolid | None = None
    shares: PerSolid | None = None
    unreactive: PerSolid | None = None


class Vessel(Section):
    """The keys that `[plant]` and `[model]` share."""

    zones: Annotated[tuple[Zone, ...], Field(max_length=20)] = tuple(Zone(**vars(z)) for z in Digester.zones)
    heaters: Annotated[tuple[Heater, ...], Field(max_length=20)] = tuple(Heater(**vars(h)) for h in Digester.heaters)
    extraction_cell: Count = Digester.extraction_cell
    wood: Literal["softwood", "hardwood"] = "softwood"
    kinetics: Kinetics = Field(default_factory=Kinetics)
    rate_multiplier: Number = Constants.rate_multiplier
    alkali_per_lignin: Number = Constants.alkali_per_lignin
    alkali_per_carbohydrate: Number = Constants.alkali_per_carbohydrate
    sulfide_per_lignin: Number = Constants.sulfide_per_lignin
    reaction_heat: Number = Constants.reaction_heat
    heat_transfer: Number = Constants.heat_transfer
    diffusion: Number = Constants.diffusion
    diffusion_temperature: Number = Constants.diffusion_temperature
    chip_density: Number = Constants.chip_density
    wall_density: Number = Constants.wall_density
    wood_heat_capacity: Number = Constants.wood_heat_capacity
    liquor_heat_capacity: Number = Constants.liquor_heat_capacity
    pile_voidage: Number = Constants.pile_voidage
    compaction_top: Number = Constants.compaction_top
    compaction_slope: Number = Constants.compaction_slope
    compaction_max: Number = Constants.compaction_max
    kappa_per_lignin: Number = Constants.kappa_per_lignin
    feed_temperature: Number = Constants.feed_temperature
    wash_temperature: Number = Constants.wash_temperature
    white_alkali: Number = Constants.white_alkali
    white_sulfide: Number = Constants.white_sulfide
    black_alkali: Number = Constants.black_alkali
    black_sulfide: Number = Constants.black_sulfide
    black_lignin: Number = Constants.black_lignin
    black_carbohydrate: Number = Constants.black_carbohydrate
    wash_alkali: Number = Constants.wash_alkali

    @model_validator(mode="after")
    def _physical(self) -> Self:
        self.digester()
        return self

    def digester(self) -> Digester:
        return Digester(
            tuple(library.Zone(**vars(zone)) for zone in self.zones),
            tuple(library.Heater(**vars(heater)) for heater in self.heaters),
            self.extraction_cell,
            dataclasses.replace(WOODS[self.wood], **self.kinetics.model_dump(exclude_none=True)),
            Constants(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Constants)}),
        )


class Settings(PlantSection, Vessel):
    Model = Vessel

    actuator: Name = "lower_heater"

    def process(self, rig: Rig) -> Process:
        digester = self.digester()
        if self.actuator not in digester.inputs:
            cause = f"the digester has no input {self.actuator}. {nearest(self.actuator, digester.inputs)}"
            raise KeyProblem("plant.actuator", cause)
        point = _operating_point(rig, digester)
        with _blaming_signals(point):
            plant = DigesterPlant(digester, point, rig.sample_time)
        low, high = rig.signal(KAPPA).range
        if not low < (kappa := plant.read()[0]) < high:
            cause = f"[{low:g}, {high:g}] excludes the operating point: this digester settles at Kappa {kappa:.4g}"
            raise KeyProblem(f"signals.{KAPPA}.range", cause)
        found = self._findings(rig, point)
        return Process(
            lambda: DigesterPlant(digester, point, rig.sample_time),
            plant.inputs,
            plant.outputs,
            sensors=(KAPPA,),
            actuator=self.actuator,
            controlled=KAPPA,
            design_model=found.linear.model if found else None,
            curvatures=found.curvatures if found else {},
        )

    def design_exhibits(self, rig: Rig) -> list[Exhibit]:
        point = _operating_point(rig, self.digester())
        plant, found = DigesterPlant(self.digester(), point, rig.sample_time), self._findings(rig, point)
        return [*steady_exhibits(plant, point["chip_flow"]), *(model_exhibits(found) if found else ())]

    def run_exhibits(self, rig: Rig, record: Record) -> list[Exhibit]:
        return [quality_panel(rig, record), *self.design_exhibits(rig)]

    def _findings(self, rig: Rig, point: dict[str, float]) -> Findings | None:
        """The model that laws are designed on. With no `[model]`, the steps are made on the plant itself."""
        if not rig.laws:
            return None
        told = (rig.model if rig.model.model_fields_set else self).digester()
        if set(told.inputs) != set(point):
            raise KeyProblem("model.heaters", "must have the same names as the plant's heaters")
        predictive = rig.controller if isinstance(rig.controller, mpc.Settings) else None
        names = [self.actuator, *(predictive.measured_inputs(told.inputs, self.actuator) if predictive else ())]
        experiment = Experiment(told, point, rig.sample_time, {name: _largest_step(rig, name) for name in names})
        if experiment.residence_samples > _FINEST_SAMPLING:
            if predictive:
                raise KeyProblem("sample_time", f"the MPC needs at most {_FINEST_SAMPLING} samples in a residence time")
            return None
        try:
            return findings(experiment)
        except ParameterError as error:
            cause = error.cause if error.name in ("plant", "model") else f"{error.name} {error.cause}"
            raise KeyProblem("model", cause) from error


def _largest_step(rig: Rig, name: str) -> float:
    signal = rig.signal(name)
    if not (room := min(signal.rest - signal.range[0], signal.range[1] - signal.rest)):
        raise KeyProblem(
            f"signals.{name}.range", f"must leave room on each side of the operating point, {signal.rest:g}"
        )
    return _STEP_SHARE * room


def _operating_point(rig: Rig, digester: Digester) -> dict[str, float]:
    """Each input's nominal value. The digester must be able to take each end of each range too."""
    for name in digester.inputs:
        if rig.signal(name).nominal is None:
            raise KeyProblem(f"signals.{name}.nominal", "is missing. It sets the digester's operating point")
    point = {name: rig.rest(name) for name in digester.inputs}
    with _blaming_signals(point):
        digester.check_inputs(point)
    for name in point:
        for end in rig.signal(name).range:
            try:
                digester.check_inputs(point | {name: end})
            except ParameterError as error:
                raise KeyProblem(f"signals.{name}.range", f"at {end:g}, {error.name} {error.cause}") from error
    return point


@contextmanager
def _blaming_signals(point: dict[str, float]) -> Iterator[None]:
    try:
        yield
    except ParameterError as error:
        if error.name not in point:
            raise
        raise KeyProblem(f"signals.{error.name}.nominal", error.cause) from error
