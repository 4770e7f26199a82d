"""What the linear controllers share."""

from __future__ import annotations

from collections.abc import Sequence

import control
import numpy as np

from firmware.blocks.controller import Workspace, WrittenController
from firmware.blocks.linear import Deviation, linear_controller
from hil.catalog.controllers.loops import controller_title, feedback_channel, output_channel, setpoint_channel
from hil.catalog.law import Controller, ControllerSection, LawContext, LinearLaw
from hil.catalog.section import Flag
from hil.core.errors import KeyProblem
from hil.core.report_items import Table
from hil.core.signals import Loop


def discretised(system: control.StateSpace, context: LawContext) -> control.StateSpace:
    """Return a controller at the rig's sample time: by Tustin's rule, unless it is discrete already."""
    if system.isdtime(strict=True) or not system.nstates:
        return control.ss(system.A, system.B, system.C, system.D, context.sample_time_s)
    if np.isclose(system.poles() * context.sample_time_s, 2).any():
        raise KeyProblem(context.key, "Tustin's rule cannot map a pole at 2 / sample_time")
    return system.sample(context.sample_time_s, method="tustin")


class LinearControllerSection(ControllerSection):
    """The table of a controller that is a linear system."""

    bumpless_start: Flag = False
    """Whether the first step sends the output's nominal value, whatever the error."""

    def linear_controller(
        self, context: LawContext, system: control.StateSpace, facts: Sequence[tuple[str, str]] = ()
    ) -> Controller:
        """Finish the design.

        Args:
            context: The controller's loops and outputs.
            system: Discrete. Its inputs are each loop's error, and then, if it has more, each loop's set point.
            facts: Rows for the table that describes the design.
        """
        feedbacks = [feedback_channel(context, loop) for loop in context.loops]
        setpoints = [setpoint_channel(context, loop) for loop in context.loops]
        outputs = [output_channel(context, name) for name in context.outputs]
        loop_count = len(context.loops)

        def write(workspace: Workspace) -> WrittenController:
            inputs = [write_error(workspace, context, loop) for loop in context.loops]
            if system.ninputs > loop_count:
                inputs += [Deviation.of(workspace.values, setpoint) for setpoint in setpoints]
            return linear_controller(
                workspace, system, inputs, outputs, error_count=loop_count, bumpless_start=self.bumpless_start
            )

        reads = tuple(channel.name for channel in (*feedbacks, *setpoints))
        # From the process values and set points, to the errors and set points.
        mixing = np.kron([[-1, 1], [0, 1]], np.eye(loop_count))[: system.ninputs]
        linear = control.ss(system.A, system.B @ mixing, system.C, system.D @ mixing, system.dt)
        table = Table(controller_title(context), (("Law", self.law), *facts, ("States", str(system.nstates))))
        return Controller(
            write=write, reads=reads, linear=LinearLaw(linear, reads, context.outputs), design_items=lambda: [table]
        )


def write_error(workspace: Workspace, context: LawContext, loop: Loop) -> Deviation:
    """Write a loop's set point less its process value."""
    feedback = feedback_channel(context, loop)
    setpoint = setpoint_channel(context, loop)
    reach = feedback.swing + setpoint.swing + abs(setpoint.nominal - feedback.nominal)
    name = f"{loop.name}_error" if workspace.prefix else "error"
    workspace.kernel.stage(f"Control error of {feedback.name}", "e = set point - process value")
    error = workspace.kernel.let(name, workspace.values[setpoint.name] - workspace.values[feedback.name], reach)
    return Deviation(error, reach)
