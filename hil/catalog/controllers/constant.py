"""`law = "constant"`: the output stays at its nominal value. It is the case to beat."""

from __future__ import annotations

from firmware.blocks.controller import VariableRoles, Workspace, WrittenController
from firmware.blocks.output_stage import drive_output
from hil.catalog.controllers.loops import output_channel
from hil.catalog.law import Controller, ControllerSection, LawContext
from hil.catalog.plant import Process


class Settings(ControllerSection):
    """It has nothing to set."""

    def design(self, context: LawContext, process: Process) -> Controller:
        """Return a controller that reads nothing."""
        channel = output_channel(context, context.outputs[0])

        def write(workspace: Workspace) -> WrittenController:
            kernel = workspace.kernel
            prefix = workspace.prefix
            kernel.stage(f"Demand for {channel.name}", "demand = nominal")
            demand = kernel.let(f"{prefix}demand", channel.nominal, channel.peak)
            output = drive_output(kernel, channel, demand, workspace.status, prefix=prefix, manual=workspace.manual)
            return WrittenController((output,), update=lambda achieved: VariableRoles())

        return Controller(write=write)
