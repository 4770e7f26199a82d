"""`law = "pid"`: u = kp (b·r − y + ∫(r − y)/ti − td·dy/dt), with the derivative filtered."""

from __future__ import annotations

import control
import numpy as np

from hil.catalog.controllers.linear import LinearControllerSection, discretised
from hil.catalog.law import Controller, LawContext
from hil.catalog.plant import Process
from hil.catalog.section import Duration, Flag, NotNegative, Number, Period, Positive


class Settings(LinearControllerSection):
    """A PID controller in the standard form."""

    kp: Number
    ti: Period | None = None
    td: Duration = 0.0
    filter: Positive = 10.0
    """The derivative's time constant is td / filter."""
    setpoint_weight: NotNegative = 1.0
    """b."""
    bumpless_start: Flag = True

    def design(self, context: LawContext, process: Process) -> Controller:
        """Sum the three terms, and discretise them."""
        # The inputs are the error and the set point, so −y is their difference.
        minus_y = np.array([[1.0, -1.0]])
        system = control.ss([], [], [], np.array([[1.0, self.setpoint_weight - 1]]))
        if self.ti:
            system += control.ss(0, [[1 / self.ti, 0]], 1, [[0, 0]])
        if self.td:
            filter_rate = self.filter / self.td
            system += control.ss(-filter_rate, filter_rate * minus_y, -self.filter, self.filter * minus_y)
        return self.linear_controller(context, discretised(system * self.kp, context))
