"""`controller.law = "pid"`: u = kp (b·r − y + ∫(r − y)/ti − td·dy/dt), with the derivative filtered."""

from __future__ import annotations

import control
import numpy as np

from hil.catalog.controllers import Law
from hil.catalog.controllers._shared import LinearControllerSection, discretised
from hil.catalog.plants import Process
from hil.rigfile.base import Duration, Flag, NotNegative, Number, Period, Positive
from hil.rigfile.rig import Rig


class Settings(LinearControllerSection):
    kp: Number
    ti: Period | None = None
    td: Duration = 0.0
    filter: Positive = 10.0
    """The derivative's time constant is td / filter."""
    setpoint_weight: NotNegative = 1.0
    bumpless_start: Flag = True

    def design(self, rig: Rig, process: Process) -> Law:
        # The inputs are the error and the set point, so −y is their difference.
        system = control.ss([], [], [], np.array([[1.0, self.setpoint_weight - 1]]))
        if self.ti:
            system += control.ss(0, [[1 / self.ti, 0]], 1, [[0, 0]])
        if self.td:
            rate, minus_y = self.filter / self.td, np.array([[1.0, -1.0]])
            system += control.ss(-rate, rate * minus_y, -self.filter, self.filter * minus_y)
        return self.linear_law(rig, process, discretised(system * self.kp, rig.sample_time))
