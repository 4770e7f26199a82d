"""`controller.law = "mpc"`: model predictive control with limits on level and rate, and measured disturbances."""

from __future__ import annotations

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from firmware.blocks.mpc import Disturbance, Mpc
from firmware.blocks.qp import CASES
from firmware.design.mpc import MpcTuning, design_predictor
from hil.catalog.controllers import Law, LawSection
from hil.catalog.controllers._shared import channel, design_model, loop_signals, setpoint_channel
from hil.catalog.plants import Process
from hil.core.errors import KeyProblem, nearest
from hil.core.record import COMMAND, Record
from hil.core.report_items import Exhibit, Table
from hil.rigfile.base import Count, Flag, Names, Number, Positive, Range, duration_text
from hil.rigfile.rig import Rig
from plant_sim.linear import sample

LARGEST_MOVE = "mpc.largest_move"
_MOST_SAMPLES = 1000


def polynomial_text(curvature: tuple[float, ...]) -> str:
    return "d" + "".join(f" {'−' if c < 0 else '+'} {abs(c):.3g} d^{n}" for n, c in enumerate(curvature, 2))


class Settings(LawSection):
    horizon: Annotated[Count, Field(ge=1, le=_MOST_SAMPLES)] = 60
    control_horizon: Annotated[Count, Field(ge=1, le=12)] = 3
    move_weight: Positive = 1.0
    move_range: Range | None = None
    """The least and the most that the actuator may change in a sample. Its level keeps to its signal's range."""
    bias_gain: Annotated[Number, Field(ge=1e-4, le=1)] = 0.02
    disturbances: Names | None = None
    """By default, the inputs that the plant has as measured."""
    feedforward: Flag = True
    nonlinear: Flag = True
    """Whether the feedforward uses the plant's curvatures, where it has any."""

    @model_validator(mode="after")
    def _can_rest(self) -> Self:
        if self.move_range and not self.move_range[0] < 0 < self.move_range[1]:
            raise KeyProblem("move_range", "must run from below 0 to above 0, or the actuator could never stay put")
        if self.disturbances and len(set(self.disturbances)) < len(self.disturbances):
            raise KeyProblem("disturbances", "names an input twice")
        return self

    def measured_inputs(self, inputs: tuple[str, ...], actuator: str, sensors: tuple[str, ...] = ()) -> list[str]:
        """Which of a plant's inputs are disturbances to this controller."""
        free = [name for name in inputs if name != actuator]
        for name in self.disturbances or ():
            if name not in free:
                raise KeyProblem(
                    "controller.disturbances", f"the plant has no free input {name}. {nearest(name, free)}"
                )
        return [name for name in free if name in sensors] if self.disturbances is None else self.disturbances

    def design(self, rig: Rig, process: Process) -> Law:
        actuator, controlled = loop_signals(process)
        model = design_model(process, "controller.law")
        names = self.measured_inputs(model.inputs, actuator, process.sensors)
        names = names if self.feedforward else []
        model = sample(model.pick([controlled], [actuator, *names]), rig.sample_time)
        delays = tuple(round(delay_s / rig.sample_time) for delay_s in model.delays_s)
        if max(delays) > _MOST_SAMPLES:
            raise KeyProblem("controller", f"a dead time is {max(delays):,} samples. The limit is {_MOST_SAMPLES:,}")
        tuning = MpcTuning(self.horizon, self.control_horizon, self.move_weight, self.bias_gain)
        predictor = design_predictor(model.system, delays, tuning)
        curvatures = process.curvatures if self.nonlinear else {}
        fed = [Disturbance(channel(rig, name), curvatures.get(name, ())) for name in names]
        signals = channel(rig, actuator), channel(rig, controlled), setpoint_channel(rig, controlled)
        mpc = Mpc(predictor, *signals, fed, self.move_range or (-math.inf, math.inf))

        def exhibits() -> list[Exhibit]:
            terms = (f"{d.channel.name}, as {polynomial_text(d.curvature)}" for d in fed)
            gap = f"{mpc.solver.worst_gap():.1g} {signals[0].unit}".strip()
            rows = (
                ("Law", "model predictive control"),
                ("Horizon", f"{duration_text(self.horizon * rig.sample_time)}, with {self.control_horizon} moves"),
                ("Fed forward", "; ".join(terms) or "nothing"),
                ("Sweeps of the solver in each step", str(mpc.solver.sweeps)),
                ("Worst gap to the optimum", f"{gap}, in integers, over {CASES:,} cases made to press on the limits"),
            )
            return [Table("Controller", rows)]

        return Law(mpc.write, predictor.feedback(), tuple(names), exhibits)

    def metric_names(self) -> tuple[str, ...]:
        return (LARGEST_MOVE,)

    def metrics(self, rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
        moves = np.diff(record.columns[COMMAND], prepend=rig.rest(record.facts.wiring.actuator or ""))
        return {LARGEST_MOVE: float(np.abs(moves[ticks]).max())}
