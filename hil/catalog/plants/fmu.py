"""`plant.model = "fmu"`: a model that another tool exported. Running such a rig runs the FMU's native code."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.named_signals import named_ports
from hil.catalog.section import Count, Name, Names, Number
from hil.core.errors import KeyProblem, nearest
from plant_sim.fmu import Interface
from targets.system.toolchain import lacking

# A co-simulation is divided into at most this many communication steps a tick.
MAX_SUBSTEPS = 1024


class Settings(PlantSection):
    """An FMU, and which of its variables are the rig's signals."""

    source: str
    """The file, relative to the rig file."""
    input: Names
    """Inputs of the FMU. Without `[loops]`, the first is the actuator."""
    output: Names
    """Any of its numeric variables. Without `[loops]`, the first is the process value."""
    measured: Names = Field(default_factory=list)
    """Further inputs and outputs that the device is sent."""
    variables: dict[Name, str] = Field(default_factory=dict)
    """The variable of each signal that has another name in the FMU."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Values by the variable's name. A name with points may be written as tables within tables."""
    interface: Interface | None = None
    """By default model exchange, if the FMU has it."""
    tolerance: Annotated[Number, Field(ge=1e-14, le=1e-2)] | None = None
    """The solver's relative tolerance. By default 1e-8."""
    substeps: Annotated[Count, Field(ge=1, le=MAX_SUBSTEPS)] | None = None
    """Communication steps of a co-simulation in each tick. By default, as many as change its response."""

    @model_validator(mode="after")
    def _renames_its_own_signals(self) -> Self:
        signals = [*self.input, *self.output]
        for name in self.variables:
            if name not in signals:
                raise KeyProblem(f"variables.{name}", f"is no input or output. {nearest(name, signals)}")
        return self

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        return named_ports(self.input, self.output, self.measured)

    def process(self, context: PlantContext) -> Process:
        """Open the FMU, and check that it has these variables and can be started."""
        if missing := lacking("fmpy"):
            raise KeyProblem("plant.model", missing)
        from hil.catalog.plants.fmu_process import fmu_process

        return fmu_process(self, context)
