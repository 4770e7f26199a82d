"""`plant.model = "transfer-function"`: one input, one output, and a dead time."""

from __future__ import annotations

from pydantic import ValidationError

from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.linear import linear_process
from hil.catalog.plants.named_signals import named_ports
from hil.catalog.section import Duration, Name, Section
from hil.catalog.systems import Polynomial, TransferFunction
from hil.core.errors import KeyProblem
from plant_sim.linear import LinearModel


class DesignModel(Section):
    """Where the design's model differs from the simulated plant."""

    num: Polynomial | None = None
    """The numerator, highest power first."""
    den: Polynomial | None = None
    """The denominator, highest power first."""
    delay: Duration | None = None
    """The dead time."""


class Settings(PlantSection, TransferFunction):
    """A plant that is given by its transfer function."""

    Model = DesignModel

    delay: Duration = 0.0
    """The dead time."""
    input: Name
    """The name of its input."""
    output: Name
    """The name of its output."""

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        return named_ports([self.input], [self.output])

    def process(self, context: PlantContext) -> Process:
        """Prepare the plant, and a design model that differs from it where `[model]` says so."""
        told: DesignModel = context.model
        try:
            design_ratio = TransferFunction(
                num=told.num or self.num, den=told.den or self.den, time_unit=self.time_unit, discrete=self.discrete
            )
        except ValidationError as error:
            raise KeyProblem("model", "its num and den make no proper transfer function") from error
        design_delay_s = self.delay if told.delay is None else told.delay
        ports = self.ports()
        simulated = LinearModel(self.system(context.sample_time_s), ports.inputs, ports.outputs, (self.delay,))
        design = LinearModel(design_ratio.system(context.sample_time_s), ports.inputs, ports.outputs, (design_delay_s,))
        return linear_process(context, ports, simulated, design)
