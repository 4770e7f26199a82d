"""`law = "state-space"`: a linear controller of one loop, or of several at once."""

from __future__ import annotations

from typing import Self

from pydantic import Field, model_validator

from hil.catalog.controllers.linear import LinearControllerSection, discretised
from hil.catalog.law import Controller, LawContext
from hil.catalog.plant import Process
from hil.catalog.section import Names
from hil.catalog.systems import StateSpace
from hil.core.errors import KeyProblem, nearest
from hil.core.signals import Source


class Settings(LinearControllerSection, StateSpace):
    """Its inputs are the errors of its loops, in order. It may have as many again, for their set points."""

    closes_several_loops = True

    output: Names = Field(default_factory=list)
    """What its outputs drive, in order, where that is not simply its loops' outputs."""

    @model_validator(mode="after")
    def _outputs_differ(self) -> Self:
        if len(set(self.output)) < len(self.output):
            raise KeyProblem("output", "names a signal twice")
        return self

    def named_outputs(self) -> tuple[str, ...]:
        """Return the `output` list."""
        return tuple(self.output)

    def design(self, context: LawContext, process: Process) -> Controller:
        """Check that the matrices fit the loops, and discretise them."""
        self._check_outputs(context)
        system = self.system(context.sample_time_s)
        loop_count = len(context.loops)
        if system.noutputs == len(context.outputs) and system.ninputs in (loop_count, 2 * loop_count):
            return self.linear_controller(context, discretised(system, context))
        if loop_count == len(context.outputs) == 1:
            raise KeyProblem(context.key, "needs one output, and one input (the error) or two (then the set point)")
        raise KeyProblem(
            context.key,
            f"B has {system.ninputs} columns and C has {system.noutputs} rows. B needs a column for the error of each "
            f"loop ({', '.join(loop.name or loop.process_value for loop in context.loops)}), and may then have one "
            f"for each set point. C needs a row for each output ({', '.join(context.outputs)})",
        )

    def _check_outputs(self, context: LawContext) -> None:
        key = f"{context.key}.output"
        drivable = [name for name, signal in context.signals.items() if signal.source is Source.DEVICE]
        for name in self.output:
            if name not in drivable:
                raise KeyProblem(key, f"{name} is no signal that the device drives. {nearest(name, drivable)}")
        for loop in context.loops:
            if loop.output and loop.output not in context.outputs:
                raise KeyProblem(key, f"must include {loop.output}, which is the output of {loop.title}")
