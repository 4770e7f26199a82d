"""What the rig needs of a kind of plant: its table in a rig file, its signals, and a way to start it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from hil.catalog.section import Section
from hil.core.signals import Signal

if TYPE_CHECKING:
    from hil.catalog.law import LawSection
    from hil.core.arrays import ComplexArray, FloatArray
    from hil.core.record import Record
    from hil.core.report_items import ReportItem
    from plant_sim.linear import LinearModel
    from plant_sim.plant import Plant
    from plant_sim.transfer_matrix import TransferMatrix


@dataclass(frozen=True)
class PlantPorts:
    """The names of a plant's signals."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sensors: tuple[str, ...]
    """The outputs, and the inputs, that the device is sent where the rig file has no `[loops]`."""
    actuator: str | None = None
    """The input that the one loop drives, where the rig file has no `[loops]`."""
    controlled: str | None = None
    """That loop's process value."""
    profiles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Outputs that make one quantity along a length, and whose estimates are judged together."""


@dataclass(frozen=True, kw_only=True)
class PlantContext:
    """What a plant is told of the rest of the rig file."""

    sample_time_s: float
    duration_s: float
    signals: Mapping[str, Signal]
    """Every signal of the plant, and each profile that `[signals]` describes."""
    model: Any
    """The `[model]` table, as the plant's `Model`."""
    folder: Path
    """What paths are relative to."""
    controllers: tuple[LawSection, ...]
    """The table of each controller of ours. A plant that finds its model by experiment steps what they will read."""
    stated_nominals: Collection[str]
    """The signals whose `nominal` the rig file gives. Any other's is a default."""
    has_controller: bool = False
    has_firmware: bool = False
    """Whether there is a controller or an estimator to design, which needs a design model."""
    box: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    """The campaign's lowest and highest value of each uncertain key."""
    uncertainty_weight: Callable[[FloatArray], ComplexArray] | None = None

    def nominals(self, names: tuple[str, ...]) -> list[float]:
        """Return the nominal value of each of these signals."""
        return [self.signals[name].nominal for name in names]


@dataclass(frozen=True, kw_only=True)
class Process:
    """A plant that is ready to be simulated and designed for."""

    ports: PlantPorts
    sample_time_s: float
    start: Callable[[Mapping[str, float]], Plant]
    """Starts a fresh simulation, in which each named input acts late by that fraction of a tick."""
    design_model: LinearModel | TransferMatrix | None = None
    """What linear laws are designed on, continuous or sampled."""
    linear_simulation: LinearModel | TransferMatrix | None = None
    """The simulated plant, where it is linear. Only for the model figures that stand beside measured ones."""
    curvatures: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """(a, b, …) for feedforward: a change d in this input acts as d + a·d² + b·d³ … would in the design model."""
    binary_hashes: Mapping[str, str] = field(default_factory=dict)
    """The SHA-256 of each binary file that the simulation runs, by its name, for the evidence."""


@dataclass(frozen=True, kw_only=True)
class FittedLog:
    """A log to which `hil identify` has fitted a plant."""

    inputs: FloatArray
    """A row for each input of the plant, and a column for each sample."""
    output_names: tuple[str, ...]
    outputs: FloatArray
    """A row for each of those names. It is NaN in gaps."""
    intervals: Mapping[str, tuple[float, float]]
    """The confidence interval of each key of `[plant]` that was fitted."""
    unknown_start: Callable[[LinearModel, int], list[FloatArray]]
    """For a sampled model and a number of samples: what a level and an initial state could add to each output."""


@dataclass(frozen=True)
class ModelFit:
    """A design model that was fitted to a log."""

    keys: Mapping[str, float]
    """Values for the `[model]` table."""
    report_items: tuple[ReportItem, ...] = ()


class PlantSection(Section):
    """The `[plant]` table: what is simulated."""

    Model: ClassVar[type[Section]] = Section
    """The `[model]` table: what the design is told."""

    model: str

    def ports(self) -> PlantPorts:
        """Name the plant's signals. This is quick, and runs none of the user's code."""
        raise NotImplementedError

    def process(self, context: PlantContext) -> Process:
        """Prepare the simulation and the design model."""
        raise NotImplementedError

    def fit_design_model(self, context: PlantContext, log: FittedLog) -> ModelFit | None:
        """Fit the design model to a log to which this plant was fitted. None means that it takes the plant's values."""
        return None

    def design_items(self, context: PlantContext) -> list[ReportItem]:
        """Return what this plant adds to `hil design`."""
        return []

    def run_items(self, context: PlantContext, record: Record) -> list[ReportItem]:
        """Return what this plant adds to the report of a finished scenario."""
        return []
