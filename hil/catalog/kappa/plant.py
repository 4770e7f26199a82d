"""`plant.model = "kappa"`: a whole continuous digester. A heater is moved, and the pulp's Kappa number is measured."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hil.catalog.channels import require_range
from hil.catalog.controllers import dmc, mpc
from hil.catalog.kappa.identified_model import findings
from hil.catalog.kappa.report import model_items, quality_trends, steady_state_items
from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.substeps import start_in_substeps
from hil.catalog.section import Count, Name, Number, Section
from hil.core.errors import KeyProblem, nearest
from hil.core.record import Record
from hil.core.report_items import ReportItem
from hil.core.signals import Signal
from plant_sim.kappa import digester as library
from plant_sim.kappa.digester import WOODS, Constants, Digester
from plant_sim.kappa.experiment import Experiment, Findings
from plant_sim.kappa.simulation import KAPPA, DigesterPlant, output_names
from plant_sim.kappa.step_tests import step_response_model
from plant_sim.linear import LinearModel
from plant_sim.plant import ParameterError

PerSolid = tuple[Number, Number, Number, Number, Number]

# The experiment steps an input by up to this fraction of its headroom.
_STEP_SHARE = 1 / 3

# With more samples than this in a residence time, the experiment would take too long.
_MOST_RESIDENCE_SAMPLES = 500


class Zone(Section):
    """A stretch of the vessel, in equal cells."""

    name: Name
    cells: Count
    height: Number
    area: Number


class Heater(Section):
    """A circuit that draws liquor from one cell, heats it, and returns it to another."""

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
        """Return the vessel as the equations take it."""
        return Digester(
            tuple(library.Zone(**vars(zone)) for zone in self.zones),
            tuple(library.Heater(**vars(heater)) for heater in self.heaters),
            self.extraction_cell,
            dataclasses.replace(WOODS[self.wood], **self.kinetics.model_dump(exclude_none=True)),
            Constants(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Constants)}),
        )


class Settings(PlantSection, Vessel):
    """A continuous digester, whose design model is found by stepping its inputs."""

    Model = Vessel

    actuator: Name = "lower_heater"

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        digester = self.digester()
        if self.actuator not in digester.inputs:
            cause = f"the digester has no input {self.actuator}. {nearest(self.actuator, digester.inputs)}"
            raise KeyProblem("plant.actuator", cause)
        return PlantPorts(digester.inputs, output_names(digester), (KAPPA,), actuator=self.actuator, controlled=KAPPA)

    def process(self, context: PlantContext) -> Process:
        """Bring the digester to steady state, and identify a design model if there is firmware to design."""
        ports = self.ports()
        digester = self.digester()
        point = _operating_point(context, digester)
        simulate = partial(DigesterPlant, digester, point)
        with _locate_errors_in_signals(point):
            kappa = simulate(context.sample_time_s).read()[0]
        signal = require_range(context.signals[KAPPA])
        if not signal.low < kappa < signal.high:
            raise KeyProblem(
                f"signals.{KAPPA}.range",
                f"[{signal.low:g}, {signal.high:g}] excludes the operating point: "
                f"this digester settles at Kappa {kappa:.4g}",
            )
        found = self._findings(context, point)
        return Process(
            ports=ports,
            sample_time_s=context.sample_time_s,
            start=partial(start_in_substeps, simulate, context),
            design_model=self._design_model(context, point, found) if found else None,
            curvatures=found.curvatures if found else {},
        )

    def design_items(self, context: PlantContext) -> list[ReportItem]:
        """Show the steady state, and the identified model."""
        digester = self.digester()
        point = _operating_point(context, digester)
        plant = DigesterPlant(digester, point, context.sample_time_s)
        found = self._findings(context, point)
        return [*steady_state_items(plant, point["chip_flow"]), *(model_items(found) if found else ())]

    def run_items(self, context: PlantContext, record: Record) -> list[ReportItem]:
        """Show the pulp's quality, and then all that `hil design` shows."""
        return [quality_trends(record), *self.design_items(context)]

    def _told(self, context: PlantContext) -> Digester:
        """Return the digester that the design is told of. With no `[model]`, that is the plant itself."""
        vessel: Vessel = context.model if context.model.model_fields_set else self
        return vessel.digester()

    def _design_model(self, context: PlantContext, point: dict[str, float], found: Findings) -> LinearModel:
        """Return the identified model or, for dynamic matrix control, the step responses of all that it names."""
        sections = [section for section in context.controllers if isinstance(section, dmc.Settings)]
        if not sections:
            return found.linear.model
        inputs = [name for section in sections for name in (*section.output, *section.disturbances)]
        steps = {name: _largest_step(context.signals[name]) for name in inputs}
        experiment = Experiment(self._told(context), point, context.sample_time_s, steps)
        outputs = dict.fromkeys([KAPPA, *(name for section in sections for name in section.limits)])
        return step_response_model(experiment, list(outputs))

    def _findings(self, context: PlantContext, point: dict[str, float]) -> Findings | None:
        """Identify the model that laws are designed on."""
        if not context.has_firmware:
            return None
        told = self._told(context)
        if set(told.inputs) != set(point):
            raise KeyProblem("model.heaters", "must have the same names as the plant's heaters")
        predictive = [section for section in context.controllers if isinstance(section, mpc.Settings)]
        free_inputs = [name for name in told.inputs if name != self.actuator]
        measured = [name for section in predictive for name in section.measured_inputs("controller", free_inputs)]
        for section in context.controllers:
            if isinstance(section, dmc.Settings):
                section.check_names("controller", told.inputs, output_names(told))
                measured += section.disturbances
        steps = {name: _largest_step(context.signals[name]) for name in (self.actuator, *measured)}
        experiment = Experiment(told, point, context.sample_time_s, steps)
        if experiment.residence_samples > _MOST_RESIDENCE_SAMPLES:
            if predictive:
                cause = f"the MPC needs at most {_MOST_RESIDENCE_SAMPLES} samples in a residence time"
                raise KeyProblem("sample_time", cause)
            return None
        try:
            return findings(experiment)
        except ParameterError as error:
            cause = error.cause if error.name in ("plant", "model") else f"{error.name} {error.cause}"
            raise KeyProblem("model", cause) from error


def _largest_step(signal: Signal) -> float:
    headroom = signal.headroom(signal.nominal)
    if not headroom:
        cause = f"must leave room on each side of the operating point, {signal.nominal:g}"
        raise KeyProblem(f"signals.{signal.name}.range", cause)
    return _STEP_SHARE * headroom


def _operating_point(context: PlantContext, digester: Digester) -> dict[str, float]:
    """Return each input's nominal value. The digester must be able to take each end of each range too."""
    signals = [require_range(context.signals[name]) for name in digester.inputs]
    for signal in signals:
        if signal.name not in context.stated_nominals:
            raise KeyProblem(f"signals.{signal.name}.nominal", "is missing. It sets the digester's operating point")
    point = {signal.name: signal.nominal for signal in signals}
    with _locate_errors_in_signals(point):
        digester.check_inputs(point)
    for signal in signals:
        for end in (signal.low, signal.high):
            try:
                digester.check_inputs(point | {signal.name: end})
            except ParameterError as error:
                raise KeyProblem(f"signals.{signal.name}.range", f"at {end:g}, {error.name} {error.cause}") from error
    return point


@contextmanager
def _locate_errors_in_signals(point: dict[str, float]) -> Iterator[None]:
    try:
        yield
    except ParameterError as error:
        if error.name not in point:
            raise
        raise KeyProblem(f"signals.{error.name}.nominal", error.cause) from error
