"""`law = "transfer-function"`, acting on the set point less the process value."""

from __future__ import annotations

from hil.catalog.controllers.linear import LinearControllerSection, discretised
from hil.catalog.law import Controller, LawContext
from hil.catalog.plant import Process
from hil.catalog.systems import TransferFunction


class Settings(LinearControllerSection, TransferFunction):
    """A controller that is given as a transfer function."""

    def design(self, context: LawContext, process: Process) -> Controller:
        """Discretise it."""
        return self.linear_controller(context, discretised(self.system(context.sample_time_s), context))
