"""`controller.law = "state-space"`, acting on set point − output, and with a second input on the set point."""

from __future__ import annotations

from hil.catalog.controllers import Law
from hil.catalog.controllers._shared import LinearControllerSection, discretised
from hil.catalog.plants import Process
from hil.core.errors import KeyProblem
from hil.rigfile.rig import Rig
from hil.rigfile.systems import StateSpace


class Settings(LinearControllerSection, StateSpace):
    def design(self, rig: Rig, process: Process) -> Law:
        system = self.system(rig.sample_time)
        if system.noutputs != 1 or system.ninputs > 2:
            raise KeyProblem("controller", "needs one output, and one input (the error) or two (then the set point)")
        return self.linear_law(rig, process, discretised(system, rig.sample_time))
