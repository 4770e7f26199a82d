"""What the rig needs of a control algorithm: its table in a rig file, and a design that can be written as a kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from firmware.blocks.channel import manual_switch_name, manual_value_name
from hil.catalog.section import Flag, Section
from hil.core.errors import KeyProblem
from hil.core.signals import ESTIMATE, Boolean, Loop, Signal, Source

if TYPE_CHECKING:
    import control

    from firmware.blocks.controller import Workspace, WrittenController, WrittenEstimator
    from hil.catalog.plant import PlantContext, PlantSection, Process
    from hil.core.record import Record
    from hil.core.report_items import ReportItem
    from hil.core.rig import ExtraMetrics
    from plant_sim.linear import LinearModel
    from plant_sim.transfer_matrix import TransferMatrix

# An estimator with one sensor may send, under this name, how far each reading missed its forecast, on any scale.
# `hil replay` takes that for the sensor's residual.
INNOVATION = "innovation"


@dataclass(frozen=True, kw_only=True)
class LawContext:
    """What a controller or an estimator is told of the rest of the rig file."""

    key: str
    """Its own table, to blame in an error."""
    signals: Mapping[str, Signal]
    sensors: tuple[str, ...]
    """The plant signals that the device is sent in any case."""
    actuators: tuple[str, ...]
    """The plant inputs that our firmware drives."""
    loops: tuple[Loop, ...]
    """For a controller, the loops that it closes. For an estimator, those that act on its estimates."""
    outputs: tuple[str, ...] = ()
    """The signals that a controller drives."""
    has_other_controllers: bool = False
    operator_inputs: tuple[str, ...] = ()
    """The analogue signals by which an operator tunes a controller, or drives its outputs by hand."""
    manual_switch: str | None = None
    """The flag that puts a controller in manual, if it has a manual mode."""
    prefix: str = ""
    """Starts the names of a controller's own signals, in a rig with several loops."""
    plant: PlantSection
    plant_context: PlantContext

    @property
    def sample_time_s(self) -> float:
        """The rig's sample time."""
        return self.plant_context.sample_time_s

    def design_model(self, process: Process) -> LinearModel | TransferMatrix:
        """Return the plant's linear design model. Raise `KeyProblem` if it has none."""
        if process.design_model is None:
            raise KeyProblem(f"{self.key}.law", "this law is designed on a linear model, and this plant has none")
        return process.design_model


@dataclass(frozen=True)
class LinearLaw:
    """An algorithm's behaviour while no limit acts, on deviations from nominal values. For model figures only."""

    system: control.StateSpace
    """Discrete."""
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Law:
    """The finished design of a controller or an estimator."""

    reads: tuple[str, ...] = ()
    """Every signal that it reads: sensors, set points, actuators and estimates. The device is sent what it lacks."""
    linear: LinearLaw | None = None
    design_items: Callable[[], list[ReportItem]] = list
    """For `hil design`, and for the end of a run's report."""


@dataclass(frozen=True, kw_only=True)
class Controller(Law):
    """The finished design of a controller."""

    write: Callable[[Workspace], WrittenController]


@dataclass(frozen=True, kw_only=True)
class Estimator(Law):
    """The finished design of an estimator."""

    write: Callable[[Workspace], WrittenEstimator]


class LawSection(Section):
    """The table of a controller or an estimator."""

    role: ClassVar[Literal["controller", "estimator"]] = "controller"
    closes_several_loops: ClassVar[bool] = False

    law: str

    def named_outputs(self) -> tuple[str, ...]:
        """Return the signals that a controller drives, if its table lists them. By default they are its loops'."""
        return ()

    def operator_signals(self, prefix: str, outputs: Sequence[Signal]) -> list[Signal]:
        """Return the inputs that this table adds for an operator, given the signals that it drives."""
        return []

    def design(self, context: LawContext, process: Process) -> Law:
        """Design the algorithm: a `Controller` or an `Estimator`, as its role says."""
        raise NotImplementedError

    def extra_metrics(self, context: LawContext) -> ExtraMetrics | None:
        """Return the metrics that this algorithm adds to the standard ones. This designs nothing."""
        return None

    def run_items(self, context: LawContext, record: Record) -> list[ReportItem]:
        """Return what this algorithm adds to the report of a finished scenario."""
        return []


class ControllerSection(LawSection):
    """The table of a controller."""

    manual: Flag = False
    """Whether an operator can take over its outputs."""

    def operator_signals(self, prefix: str, outputs: Sequence[Signal]) -> list[Signal]:
        """Return the manual switch, and a manual value for each output."""
        if not self.manual:
            return []
        values = [
            Signal(manual_value_name(output.name), output.type, Source.TEST, output.nominal, unit=output.unit)
            for output in outputs
        ]
        return [Signal(manual_switch_name(prefix), Boolean(), Source.TEST), *values]


def feedback_name(loop: Loop) -> str:
    """Return the name of the kernel's value that a loop's controller compares with its set point."""
    return loop.process_value + ESTIMATE if loop.on_estimate else loop.process_value


def setpoint_name(loop: Loop) -> str:
    """Return the set point of a loop that our firmware closes. Such a loop always has one."""
    assert loop.setpoint is not None
    return loop.setpoint
