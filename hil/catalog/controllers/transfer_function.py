"""`controller.law = "transfer-function"`, acting on set point − output."""

from __future__ import annotations

from hil.catalog.controllers import Law
from hil.catalog.controllers._shared import LinearControllerSection, discretised
from hil.catalog.plants import Process
from hil.rigfile.rig import Rig
from hil.rigfile.systems import TransferFunction


class Settings(LinearControllerSection, TransferFunction):
    def design(self, rig: Rig, process: Process) -> Law:
        return self.linear_law(rig, process, discretised(self.system(rig.sample_time), rig.sample_time))
