"""`controller.law = "loop-shaping"`: H∞ loop shaping on the design model, then order reduction."""

from __future__ import annotations

from typing import Annotated

import control
from pydantic import Field

from firmware.design.loop_shaping import continuous_plant, shape_loop
from firmware.design.reduction import reduce_order
from hil.catalog.controllers import Law
from hil.catalog.controllers._shared import LinearControllerSection, design_model, loop_signals
from hil.catalog.plants import Process
from hil.rigfile.base import Count, Flag, Number
from hil.rigfile.rig import Rig
from hil.rigfile.systems import Ratio


class Settings(LinearControllerSection):
    shape: Ratio
    order: Annotated[Count, Field(ge=1, le=40)] = 6
    slack: Annotated[Number, Field(gt=1, le=10)] = 1.1
    """γ / γmin."""
    bumpless_start: Flag = True

    def design(self, rig: Rig, process: Process) -> Law:
        actuator, controlled = loop_signals(process)
        model = design_model(process, "controller.law").pick([controlled], [actuator])
        plant = continuous_plant(model.system, model.delays_s[0])
        shaped = shape_loop(plant, control.tf(*self.shape.in_seconds()), rig.sample_time, self.slack)
        return self.linear_law(
            rig,
            process,
            reduce_order(shaped.controller, self.order),
            ("γmin", f"{shaped.gamma_min:.3f}"),
            ("States before reduction", str(shaped.controller.nstates)),
        )
