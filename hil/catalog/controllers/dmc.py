"""`law = "dmc"`: predictive control by several actuators, with limits on other outputs of the plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from firmware.blocks.dmc import Dmc
from firmware.blocks.mpc import Disturbance
from firmware.design.dmc import DmcTuning, design_programme
from hil.catalog.channels import channel_of
from hil.catalog.controllers.loops import controller_title, feedback_channel, output_channel, setpoint_channel
from hil.catalog.law import Controller, ControllerSection, LawContext
from hil.catalog.plant import Process
from hil.catalog.section import Count, Name, Names, Number, Positive, Range
from hil.core.arrays import FloatArray
from hil.core.errors import KeyProblem, nearest
from hil.core.report_items import Table
from plant_sim.linear import LinearPlant, sample

# By the horizon's end, a step response must be within this share of its peak of where it is a horizon later.
_SETTLED = 0.02


class Settings(ControllerSection):
    """Dynamic matrix control of one process value. Horizons are in samples."""

    output: Annotated[Names, Field(min_length=1, max_length=6)]
    """The plant inputs that it moves. All but the first return to their nominal values when they are not needed."""
    limits: dict[Name, Range] = Field(default_factory=dict)
    """The range to keep each of these measured outputs in."""
    disturbances: Names = Field(default_factory=list)
    horizon: Annotated[Count, Field(ge=2, le=300)] = 60
    control_horizon: Annotated[Count, Field(ge=1, le=12)] = 3
    move_range: Range
    move_weight: Positive = 1.0
    rest_weight: Positive = 0.1
    limit_weight: Positive = 1e4
    bias_gain: Annotated[Number, Field(ge=1e-3, le=1)] = 0.02
    iterations: Annotated[Count, Field(ge=1, le=1000)] = 100

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.move_range[0] < 0 < self.move_range[1]:
            raise KeyProblem("move_range", "must run from below 0 to above 0, or no actuator could stay put")
        if len({*self.output, *self.disturbances}) < len(self.output) + len(self.disturbances):
            raise KeyProblem("output", "and `disturbances` together name an input twice")
        return self

    def named_outputs(self) -> tuple[str, ...]:
        """Return the actuators."""
        return tuple(self.output)

    def check_names(self, key: str, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        """Raise `KeyProblem` unless a plant with these inputs and outputs has every signal that this table names."""
        named = (("output", self.output, inputs), ("disturbances", self.disturbances, inputs))
        for field, names, known in (*named, ("limits", list(self.limits), outputs)):
            for name in names:
                if name not in known:
                    raise KeyProblem(
                        f"{key}.{field}", f"the plant has no such signal as {name}. {nearest(name, known)}"
                    )

    def design(self, context: LawContext, process: Process) -> Controller:
        """Take the design model's step responses, and set up the programme."""
        (loop,) = context.loops
        model = context.design_model(process)
        self.check_names(context.key, model.inputs, model.outputs)
        actuators = [output_channel(context, name) for name in self.output]
        outputs = [feedback_channel(context, loop), *(channel_of(context.signals[name]) for name in self.limits)]
        setpoint = setpoint_channel(context, loop)
        for channel, (low, high) in zip(outputs[1:], self.limits.values(), strict=True):
            if low < channel.low or high > channel.high:
                cause = f"must lie within the signal's range, {channel.low:g} to {channel.high:g}"
                raise KeyProblem(f"{context.key}.limits.{channel.name}", cause)

        inputs = [*self.output, *self.disturbances]
        steps = np.array(
            [
                [self._step_response(context, process, name, source) for source in inputs]
                for name in (loop.process_value, *self.limits)
            ]
        )
        tuning = DmcTuning(self.control_horizon, self.move_weight, self.rest_weight, self.limit_weight)
        widest = max(channel.span for channel in actuators)
        dmc = Dmc(
            programme=design_programme(steps[:, : len(actuators)], tuning),
            steps=steps,
            actuators=actuators,
            disturbances=[
                Disturbance(channel_of(context.signals[name]), process.curvatures.get(name, ()))
                for name in self.disturbances
            ],
            outputs=outputs,
            limits=list(self.limits.values()),
            setpoint=setpoint,
            moves=(max(self.move_range[0], -widest), min(self.move_range[1], widest)),
            bias_gain=self.bias_gain,
            iterations=self.iterations,
        )
        rows = (
            ("Law", "dynamic matrix control"),
            ("Moves", f"{self.control_horizon} each of {', '.join(self.output)}"),
            *((f"Limits on {name}", f"{low:g} to {high:g}") for name, (low, high) in self.limits.items()),
            ("Iterations of the solver in each step", f"{self.iterations}. Its gap to the optimum is not checked"),
        )
        return Controller(
            write=dmc.write,
            reads=(*(channel.name for channel in outputs), setpoint.name, *self.disturbances),
            design_items=lambda: [Table(controller_title(context), rows)],
        )

    def _step_response(self, context: LawContext, process: Process, output: str, source: str) -> FloatArray:
        """Return one path's response over the horizon, from one sample on. It must have settled by the end."""
        path = LinearPlant(sample(context.design_model(process).pick([output], [source]), context.sample_time_s))
        response = np.zeros(2 * self.horizon)
        for tick in range(len(response)):
            path.step([1.0])
            response[tick] = path.read()[0]
        if not np.ptp(response[self.horizon - 1 :]) <= _SETTLED * np.abs(response).max():
            cause = f"{output} has not settled {self.horizon} samples after a step in {source}. Lengthen it"
            raise KeyProblem(f"{context.key}.horizon", f'{cause}, or use law = "mpc" for a plant that integrates')
        return response[: self.horizon]
