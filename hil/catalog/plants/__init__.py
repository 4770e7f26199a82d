"""One module a value of `plant.model`. Each has a `Settings`, a subclass of `PlantSection`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from hil.core.errors import KeyProblem, nearest
from hil.rigfile.base import Section

if TYPE_CHECKING:
    from hil.core.record import Record
    from hil.core.report_items import Exhibit
    from hil.rigfile.rig import Rig
    from plant_sim.linear import LinearModel
    from plant_sim.plant import Plant


@dataclass(frozen=True)
class Process:
    """A plant, as the rig wires it."""

    start: Callable[[], Plant]
    """A fresh truth model."""
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sensors: tuple[str, ...]
    """The outputs, and the inputs, that the device is sent."""
    actuator: str | None = None
    controlled: str | None = None
    """The output that the set point is for."""
    design_model: LinearModel | None = None
    """What linear laws are designed on, continuous or sampled."""
    truth_model: LinearModel | None = None
    """The truth, where it is linear. Only for the model figures that stand beside measured ones."""
    profiles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Outputs that make one quantity along a length, and whose estimates are judged together."""
    curvatures: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """(a, b, …) for feedforward: a change d in this input acts as d + a·d² + b·d³ … would in the design model."""


def check_measured(measured: list[str], inputs: list[str], outputs: list[str]) -> None:
    """For a plant whose signals the rig file names: the first input and output are the loop's."""
    if not (inputs and outputs):
        raise KeyProblem("plant", "needs an input and an output")
    for name in measured:
        if name not in (others := inputs[1:] + outputs[1:]):
            raise KeyProblem("plant.measured", f"{name} is no further input or output. {nearest(name, others)}")


class PlantSection(Section):
    """The `[plant]` table: the truth."""

    Model: ClassVar[type[Section]] = Section
    """The `[model]` table: what the design is told."""

    model: str

    def process(self, rig: Rig) -> Process:
        raise NotImplementedError

    def design_exhibits(self, rig: Rig) -> list[Exhibit]:
        """For `hil design`."""
        return []

    def run_exhibits(self, rig: Rig, record: Record) -> list[Exhibit]:
        """For the report of a finished scenario."""
        return []
