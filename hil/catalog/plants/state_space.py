"""`plant.model = "state-space"`: any number of inputs and outputs, and a dead time for each input."""

from __future__ import annotations

from typing import Self

from pydantic import Field, model_validator

from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.linear import linear_process
from hil.catalog.plants.named_signals import named_ports
from hil.catalog.section import Durations, Names
from hil.catalog.systems import StateSpace
from hil.core.errors import KeyProblem
from plant_sim.linear import LinearModel


class Settings(PlantSection, StateSpace):
    """A plant that is given by its matrices."""

    input: Names
    """Without `[loops]`: the actuator, then any disturbances."""
    output: Names
    """Without `[loops]`: the process value, then any others."""
    measured: Names = Field(default_factory=list)
    """Further inputs and outputs that the device is sent."""
    delay: Durations = Field(default_factory=lambda: [0.0])
    """The dead time: one for all inputs, or one for each."""

    @model_validator(mode="after")
    def _named(self) -> Self:
        for key, names, count in (("input", self.input, len(self.B[0])), ("output", self.output, len(self.C))):
            if len(names) != count:
                raise KeyProblem(key, f"has {len(names)} names, and the matrices have {count} {key}s")
        if len(self.delay) not in (1, len(self.input)):
            raise KeyProblem("delay", "give one for all inputs, or one for each")
        return self

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        return named_ports(self.input, self.output, self.measured)

    def process(self, context: PlantContext) -> Process:
        """Prepare the plant, which is its own design model."""
        delays_s = self.delay * len(self.input) if len(self.delay) == 1 else self.delay
        model = LinearModel(self.system(context.sample_time_s), tuple(self.input), tuple(self.output), tuple(delays_s))
        return linear_process(context, self.ports(), model, model)
