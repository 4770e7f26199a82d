"""`plant.model = "state-space"`: any number of inputs and outputs, and a dead time for each input."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from hil.catalog.plants import PlantSection, Process, check_measured
from hil.catalog.plants._linear import linear_process
from hil.core.errors import KeyProblem
from hil.rigfile.base import Duration, Names, as_list
from hil.rigfile.rig import Rig
from hil.rigfile.systems import StateSpace
from plant_sim.linear import LinearModel


class Settings(PlantSection, StateSpace):
    input: Names
    """The actuator, then any disturbances."""
    output: Names
    """The controlled output, then any others."""
    measured: Names = Field(default_factory=list)
    """Further inputs and outputs that the device is sent."""
    delay: Annotated[list[Duration], BeforeValidator(as_list)] = Field(default_factory=lambda: [0.0])

    @model_validator(mode="after")
    def _named(self) -> Self:
        for key, names, count in (("input", self.input, len(self.B[0])), ("output", self.output, len(self.C))):
            if len(names) != count:
                raise KeyProblem(key, f"has {len(names)} names, and the matrices have {count} {key}s")
        if len(self.delay) not in (1, len(self.input)):
            raise KeyProblem("delay", "give one for all inputs, or one for each")
        return self

    def process(self, rig: Rig) -> Process:
        check_measured(self.measured, self.input, self.output)
        delays_s = tuple(self.delay * (len(self.input) // len(self.delay)))
        model = LinearModel(self.system(rig.sample_time), tuple(self.input), tuple(self.output), delays_s)
        return linear_process(rig, model, model, self.measured)
