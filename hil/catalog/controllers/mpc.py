"""`law = "mpc"`: model predictive control with limits on level and rate, and measured disturbances."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Annotated, Self

import control
import numpy as np
from pydantic import Field, model_validator

from firmware.blocks.cycle_filter import Cycle
from firmware.blocks.mpc import Disturbance, Mpc
from firmware.blocks.qp import CASES
from firmware.design.mpc import MpcTuning, Predictor, design_predictor
from hil.catalog.channels import channel_of
from hil.catalog.controllers.loops import (
    controller_title,
    driven_actuator,
    feedback_channel,
    output_channel,
    setpoint_channel,
)
from hil.catalog.law import Controller, ControllerSection, LawContext, LinearLaw
from hil.catalog.plant import Process
from hil.catalog.section import Count, Duration, Flag, Name, Names, Number, Positive, Range
from hil.core.durations import duration_text
from hil.core.errors import KeyProblem, nearest
from hil.core.record import Record
from hil.core.report_items import ReportItem, Table
from hil.core.rig import ExtraMetrics
from hil.core.signals import Tap
from plant_sim.linear import delay_samples, sample

# The longest horizon or dead time. The firmware keeps a word for each sample of a dead time.
_MOST_SAMPLES = 1000

# A shorter period hardly shows in the samples, and with a longer one the filter's covariance is lost in round-off.
_PERIOD_SAMPLES = (4, 200)


def polynomial_text(curvature: tuple[float, ...]) -> str:
    """Write d + a·d² + b·d³ … for people, given (a, b, …)."""
    terms = (
        f" {'−' if coefficient < 0 else '+'} {abs(coefficient):.3g} d^{power}"
        for power, coefficient in enumerate(curvature, 2)
    )
    return "d" + "".join(terms)


class Settings(ControllerSection):
    """A predictive controller of one loop. Horizons are in samples."""

    horizon: Annotated[Count, Field(ge=1, le=_MOST_SAMPLES)] = 60
    control_horizon: Annotated[Count, Field(ge=1, le=12)] = 3
    move_weight: Positive = 1.0
    move_range: Range | None = None
    """The least and the most that the actuator may change in a sample. Its level keeps to its signal's range."""
    bias_gain: Annotated[Number, Field(ge=1e-4, le=1)] = 0.02
    """The share of an unexplained error that the estimate of the bias takes up in a sample."""
    fast_start: Flag = False
    """Whether that share is 1 at the first reading, and 1/n at the n-th, until it has fallen to `bias_gain`."""
    disturbances: Names | None = None
    """By default, the inputs that the plant has as measured."""
    feedforward: Flag = True
    nonlinear: Flag = True
    """Whether the feedforward uses the plant's curvatures, where it has any."""
    cycles: dict[Name, Duration] = Field(default_factory=dict)
    """The period with which a disturbance swings. It is used to filter that sensor's noise, if it has any."""

    @model_validator(mode="after")
    def _can_stay_put(self) -> Self:
        if self.move_range and not self.move_range[0] < 0 < self.move_range[1]:
            raise KeyProblem("move_range", "must run from below 0 to above 0, or the actuator could never stay put")
        if self.disturbances and len(set(self.disturbances)) < len(self.disturbances):
            raise KeyProblem("disturbances", "names an input twice")
        return self

    def measured_inputs(self, key: str, free_inputs: Sequence[str], sensors: Collection[str] = ()) -> list[str]:
        """Return the measured disturbances of this controller.

        Args:
            key: Its table, to blame in an error.
            free_inputs: The plant's inputs that no controller drives.
            sensors: What the device is sent in any case.
        """
        if self.disturbances is None:
            return [name for name in free_inputs if name in sensors]
        for name in self.disturbances:
            if name not in free_inputs:
                cause = f"the plant has no free input {name}. {nearest(name, free_inputs)}"
                raise KeyProblem(f"{key}.disturbances", cause)
        return self.disturbances

    def design(self, context: LawContext, process: Process) -> Controller:
        """Design the predictor on the loop's own paths through the design model, and size the solver."""
        (loop,) = context.loops
        actuator = output_channel(context, driven_actuator(context))
        feedback = feedback_channel(context, loop)
        setpoint = setpoint_channel(context, loop)
        whole_model = context.design_model(process)
        free_inputs = [name for name in whole_model.inputs if name not in context.actuators]
        measured = self.measured_inputs(context.key, free_inputs, context.sensors)
        fed_forward = measured if self.feedforward else []

        model = sample(whole_model.pick([loop.process_value], [actuator.name, *fed_forward]), context.sample_time_s)
        delays = tuple(delay_samples(model))
        if max(delays) > _MOST_SAMPLES:
            raise KeyProblem(context.key, f"a dead time is {max(delays):,} samples. The limit is {_MOST_SAMPLES:,}")
        tuning = MpcTuning(self.horizon, self.control_horizon, self.move_weight, self.bias_gain)
        predictor = design_predictor(model.system, delays, tuning)
        curvatures = process.curvatures if self.nonlinear else {}
        cycles = self._noisy_cycles(context, free_inputs)
        disturbances = [
            Disturbance(channel_of(context.signals[name]), curvatures.get(name, ()), cycles.get(name))
            for name in fed_forward
        ]
        moves = self.move_range or (-math.inf, math.inf)
        fast_start_until = self.bias_gain if self.fast_start else None
        mpc = Mpc(predictor, actuator, feedback, setpoint, disturbances, moves, fast_start_until)

        def design_items() -> list[ReportItem]:
            terms = (f"{entry.channel.name}, as {polynomial_text(entry.curvature)}" for entry in disturbances)
            horizon = duration_text(self.horizon * context.sample_time_s)
            gap = f"{mpc.solver.worst_gap():.1g} {actuator.unit}".strip()
            rows = (
                ("Law", "model predictive control"),
                ("Horizon", f"{horizon}, with {self.control_horizon} moves"),
                ("Fed forward", "; ".join(terms) or "nothing"),
                ("Sweeps of the solver in each step", str(mpc.solver.sweeps)),
                ("Worst gap to the optimum", f"{gap}, in integers, over {CASES:,} cases made to press on the limits"),
            )
            return [Table(controller_title(context), rows)]

        return Controller(
            write=mpc.write,
            reads=(feedback.name, setpoint.name, *fed_forward),
            linear=LinearLaw(_unconstrained(predictor), (feedback.name, setpoint.name), context.outputs),
            design_items=design_items,
        )

    def _noisy_cycles(self, context: LawContext, free_inputs: Sequence[str]) -> dict[str, Cycle]:
        """Return what is known of each disturbance that has a period and a noisy sensor."""
        cycles = {}
        fewest, most = _PERIOD_SAMPLES
        for name, period_s in self.cycles.items():
            key = f"{context.key}.cycles.{name}"
            if name not in free_inputs:
                raise KeyProblem(key, f"the plant has no free input {name}. {nearest(name, free_inputs)}")
            period_samples = period_s / context.sample_time_s
            if not fewest <= period_samples <= most:
                raise KeyProblem(key, f"is {period_samples:.4g} samples. Give a period of {fewest} to {most} samples")
            if context.signals[name].noise:
                cycles[name] = Cycle(period_samples, context.signals[name].noise)
        return cycles

    def extra_metrics(self, context: LawContext) -> ExtraMetrics:
        """Return the metric of the largest change that the controller asked of its actuator in a sample."""
        name = f"mpc.{context.loops[0].name}.largest_move" if context.has_other_controllers else "mpc.largest_move"

        def compute(record: Record, ticks: slice) -> dict[str, float]:
            actuator = context.signals[context.outputs[0]]
            moves = np.diff(record.columns[actuator.name, Tap.COMMANDED], prepend=actuator.nominal)
            return {name: float(np.abs(moves[ticks]).max())}

        return ExtraMetrics((name,), compute)


def _unconstrained(predictor: Predictor) -> control.StateSpace:
    """Return the controller from the reading and the set point to the actuator, while no limit acts."""
    feedback = predictor.feedback()
    # Its state is the observer's, then the actuator's delay line. The set point acts through the new level alone.
    level = np.eye(predictor.from_lines[0].shape[1])[0] * predictor.from_setpoint[0]
    from_setpoint = np.concatenate([predictor.observer.B[:, 0] * level[-1], level[:1], level[:-1]])
    B = np.column_stack([feedback.B, from_setpoint])
    return control.ss(feedback.A, B, -feedback.C, [[-feedback.D[0, 0], level[0]]], feedback.dt)
