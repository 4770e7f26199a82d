"""`law = "loop-shaping"`: H∞ loop shaping on the design model, then order reduction."""

from __future__ import annotations

from typing import Annotated

import control
from pydantic import Field

from firmware.design.loop_shaping import continuous_plant, shape_loop
from firmware.design.reduction import reduce_order
from hil.catalog.controllers.linear import LinearControllerSection
from hil.catalog.controllers.loops import driven_actuator
from hil.catalog.law import Controller, LawContext
from hil.catalog.plant import Process
from hil.catalog.section import Count, Flag, Number
from hil.catalog.systems import Ratio


class Settings(LinearControllerSection):
    """A controller that brings the open loop near to a wanted shape."""

    shape: Ratio
    order: Annotated[Count, Field(ge=1, le=40)] = 6
    """The most states that the firmware keeps."""
    slack: Annotated[Number, Field(gt=1, le=10)] = 1.1
    """γ / γmin."""
    bumpless_start: Flag = True

    def design(self, context: LawContext, process: Process) -> Controller:
        """Shape the loop around its own path through the design model, as if any other loop were open."""
        model = context.design_model(process).pick([context.loops[0].process_value], [driven_actuator(context)])
        plant = continuous_plant(model.system, model.delays_s[0])
        shaped = shape_loop(plant, control.tf(*self.shape.in_seconds()), context.sample_time_s, self.slack)
        facts = (
            ("γmin", f"{shaped.gamma_min:.3f}"),
            ("States before reduction", str(shaped.controller.nstates)),
        )
        return self.linear_controller(context, reduce_order(shaped.controller, self.order), facts)
