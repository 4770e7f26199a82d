"""`plant.model = "transfer-function"`: one input, one output, and a dead time."""

from __future__ import annotations

from pydantic import ValidationError

from hil.catalog.plants import PlantSection, Process
from hil.catalog.plants._linear import linear_process
from hil.core.errors import KeyProblem
from hil.rigfile.base import Duration, Name, Section
from hil.rigfile.rig import Rig
from hil.rigfile.systems import Polynomial, TransferFunction
from plant_sim.linear import LinearModel


class DesignModel(Section):
    """Where the design's model differs from the truth."""

    num: Polynomial | None = None
    den: Polynomial | None = None
    delay: Duration | None = None


class Settings(PlantSection, TransferFunction):
    Model = DesignModel

    delay: Duration = 0.0
    input: Name
    output: Name

    def process(self, rig: Rig) -> Process:
        told: DesignModel = rig.model
        try:
            ratio = TransferFunction(
                num=told.num or self.num, den=told.den or self.den, time_unit=self.time_unit, discrete=self.discrete
            )
        except ValidationError as error:
            raise KeyProblem("model", "its num and den make no proper transfer function") from error
        truth, design = (
            LinearModel(system.system(rig.sample_time), (self.input,), (self.output,), (delay_s,))
            for system, delay_s in ((self, self.delay), (ratio, self.delay if told.delay is None else told.delay))
        )
        return linear_process(rig, truth, design)
