"""`law = "drying"`: dry a chip as fast as a limit on its surface temperature allows, and stop at the set point.

    air = limit + gain (limit − surface)

A wet surface stays cool, so it gets the hottest air. Only the air can heat the surface, and the air is no hotter than
the limit once the surface has reached it. So the limit holds for any chip, with no model, if the loop is stable.
"""

from __future__ import annotations

from functools import partial
from typing import Annotated

from pydantic import Field

from firmware.blocks.channel import WHOLE_NUMBERS
from firmware.blocks.controller import VariableRoles, Workspace, WrittenController
from firmware.blocks.output_stage import drive_output
from hil.catalog.channels import channel_of
from hil.catalog.controllers.loops import controller_title, output_channel
from hil.catalog.dryer.metrics import BATCH_METRICS, DONE, LOST, batch_metrics
from hil.catalog.law import Controller, ControllerSection, LawContext, feedback_name, setpoint_name
from hil.catalog.plant import Process
from hil.catalog.section import Number, Positive
from hil.core.errors import KeyProblem
from hil.core.report_items import Table
from hil.core.rig import ExtraMetrics
from hil.core.signals import ESTIMATE
from plant_sim.dryer.simulation import AIR, MOISTURE, SURFACE


class Settings(ControllerSection):
    """A controller of one batch. The low end of the air's range is the air with the heater off."""

    surface_limit: Number
    """In kelvin."""
    gain: Annotated[Positive, Field(le=100)] = 4.0
    """Kelvin of air for each kelvin that the surface is below its limit."""

    def design(self, context: LawContext, process: Process) -> Controller:
        """Check that the loop runs from the estimated moisture to the air."""
        (loop,) = context.loops
        if feedback_name(loop) != MOISTURE + ESTIMATE or context.outputs != (AIR,):
            cause = f'is for the dryer. Its loop needs process_value = "{MOISTURE}{ESTIMATE}" and output = "{AIR}"'
            raise KeyProblem(f"{context.key}.law", cause)
        air = output_channel(context, AIR)
        surface = channel_of(context.signals[SURFACE])
        if not air.low < self.surface_limit < surface.high:
            cause = f"must be in kelvin, above the unheated air's {air.low:g} and below the sensor's {surface.high:g}"
            raise KeyProblem(f"{context.key}.surface_limit", cause)

        def write(workspace: Workspace) -> WrittenController:
            kernel = workspace.kernel
            values = workspace.values
            kernel.stage("Stop for good at the set point", "done = done, or the estimate <= set point and not lost")
            is_dry = kernel.select("is_dry", values[feedback_name(loop)], values[setpoint_name(loop)], 0, 1)
            is_dry = kernel.select("is_dry", values[LOST], 0, 0, is_dry)
            done = kernel.state("finished", 0.0, WHOLE_NUMBERS)
            kernel.assign(done, kernel.select("finished", is_dry, 0, 1, done))
            kernel.output(DONE, done, WHOLE_NUMBERS)

            kernel.stage("Demand for the air", "demand = limit + gain (limit - surface); unheated if done or lost")
            demand = kernel.let("heating", (1 + self.gain) * self.surface_limit - values[SURFACE] * self.gain)
            for reason_to_stop in (done, values[LOST]):
                demand = kernel.select("demand", reason_to_stop, 0, air.low, demand)
            output = drive_output(kernel, air, demand, workspace.status, manual=workspace.manual)
            return WrittenController((output,), update=lambda achieved: VariableRoles())

        rows = (
            ("Law", "the hottest air that the surface's limit allows, until the estimate reaches the set point"),
            ("Surface limit", f"{self.surface_limit:g} K"),
            ("Air with the heater off", f"{air.low:g} K"),
        )
        return Controller(
            write=write,
            reads=(feedback_name(loop), setpoint_name(loop), SURFACE),
            design_items=lambda: [Table(controller_title(context), rows)],
        )

    def extra_metrics(self, context: LawContext) -> ExtraMetrics:
        """Return the metrics of the batch's time and heat."""
        unheated_k = context.signals[context.outputs[0]].low
        return ExtraMetrics(BATCH_METRICS, partial(batch_metrics, unheated_k=unheated_k))
