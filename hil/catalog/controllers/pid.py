"""`law = "pid"`: u = kp (b·r − y + ∫(r − y)/ti − td·dy/dt), with the derivative filtered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import control
import numpy as np
from pydantic import model_validator

from firmware.blocks.channel import Channel
from firmware.blocks.controller import Workspace, WrittenController
from firmware.blocks.linear import Deviation
from firmware.blocks.pid import TunablePid, tunable_pid
from hil.catalog.channels import channel_of
from hil.catalog.controllers.linear import LinearControllerSection, discretised, write_error
from hil.catalog.controllers.loops import output_channel, setpoint_channel
from hil.catalog.law import Controller, LawContext
from hil.catalog.plant import Process
from hil.catalog.section import Duration, Flag, NotNegative, Number, Period, Positive, Section
from hil.core.errors import KeyProblem
from hil.core.signals import Real, Signal, Source

_GAIN_UNITS = {"kp": "", "ti": "s", "td": "s"}


class Bounds(Section):
    """The least and the most that each gain may be set to while the controller runs. One that is left out is fixed."""

    kp: tuple[Number, Number] | None = None
    ti: tuple[Period, Period] | None = None
    td: tuple[Duration, Duration] | None = None

    def stated(self) -> dict[str, tuple[float, float]]:
        """Return the bounds of each tunable gain, by its name."""
        return {name: bounds for name in _GAIN_UNITS if (bounds := getattr(self, name))}


class Settings(LinearControllerSection):
    """A PID controller in the standard form."""

    kp: Number
    """The gain, in the output's unit for each unit of error."""
    ti: Period | None = None
    """The integral time. Leave it out for no integral action."""
    td: Duration = 0.0
    """The derivative time. It acts on the process value alone."""
    filter: Positive = 10.0
    """The derivative's time constant is td / filter."""
    setpoint_weight: NotNegative = 1.0
    """b."""
    bumpless_start: Flag = True
    tunable: Bounds | None = None
    """The gains that an operator may change while it runs."""

    @model_validator(mode="after")
    def _gains_are_within_bounds(self) -> Self:
        for name, (low, high) in self._bounds().items():
            key = f"tunable.{name}"
            value = getattr(self, name)
            if value is None:
                raise KeyProblem(key, f"needs a value to start from. Give the controller a {name}")
            if low >= high:
                raise KeyProblem(key, f"[{low:g}, {high:g}] must run from low to high")
            if low < 0 < high:
                raise KeyProblem(key, "would let an operator reverse the controller. Give two bounds of one sign")
            if not low <= value <= high:
                raise KeyProblem(key, f"[{low:g}, {high:g}] must include the controller's own {name}, {value:g}")
        return self

    def operator_signals(self, prefix: str, outputs: Sequence[Signal]) -> list[Signal]:
        """Add a signal for each tunable gain. Its nominal value is the one in this table."""
        gains = [
            Signal(prefix + name, Real(*bounds), Source.TEST, getattr(self, name), unit=_GAIN_UNITS[name])
            for name, bounds in self._bounds().items()
        ]
        return [*super().operator_signals(prefix, outputs), *gains]

    def design(self, context: LawContext, process: Process) -> Controller:
        """Sum the three terms, and discretise them."""
        # The inputs are the error and the set point, so −y is their difference.
        minus_y = np.array([[1.0, -1.0]])
        system = control.ss([], [], [], np.array([[1.0, self.setpoint_weight - 1]]))
        if self.ti:
            system += control.ss(0, [[1 / self.ti, 0]], 1, [[0, 0]])
        if self.td:
            filter_rate = self.filter / self.td
            system += control.ss(-filter_rate, filter_rate * minus_y, -self.filter, self.filter * minus_y)
        facts = [
            (f"Bounds of {name}", f"{low:g} to {high:g} {_GAIN_UNITS[name]}".strip())
            for name, (low, high) in self._bounds().items()
        ]
        controller = self.linear_controller(context, discretised(system * self.kp, context), facts)
        if not self._bounds():
            return controller
        return replace(controller, write=lambda workspace: self._write_tunable(workspace, context))

    def _bounds(self) -> dict[str, tuple[float, float]]:
        return self.tunable.stated() if self.tunable else {}

    def _write_tunable(self, workspace: Workspace, context: LawContext) -> WrittenController:
        tunable: dict[str, Channel] = {
            name: channel_of(context.signals[context.prefix + name]) for name in self._bounds()
        }
        pid = TunablePid(
            kp=tunable.get("kp", self.kp),
            ti_s=tunable.get("ti", self.ti),
            td_s=tunable.get("td", self.td),
            filter=self.filter,
            setpoint_weight=self.setpoint_weight,
            sample_time_s=context.sample_time_s,
            bumpless_start=self.bumpless_start,
        )
        (loop,) = context.loops
        error = write_error(workspace, context, loop)
        setpoint = Deviation.of(workspace.values, setpoint_channel(context, loop))
        return tunable_pid(workspace, pid, error, setpoint, output_channel(context, context.outputs[0]))
