"""Model predictive control as a kernel: remember the inputs, estimate, predict, solve, and send the first move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmware.blocks.channel import Channel
from firmware.blocks.controller import VariableRoles, Workspace, WrittenController
from firmware.blocks.linear import Deviation, StableFilter
from firmware.blocks.output_stage import drive_output
from firmware.blocks.qp import Solver, solver_for
from firmware.design.mpc import Predictor
from firmware.design.qp import Programme
from firmware.design.reduction import response_sums
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Formula, View

# A word holds this much more than its value can reach, for round-off.
_HEADROOM = 1.01


@dataclass(frozen=True)
class Disturbance:
    """A measured input. The model is fed d + a·d² + b·d³ …, where d is the reading less its nominal value."""

    channel: Channel
    curvature: tuple[float, ...] = ()
    """(a, b, …)."""

    @property
    def swing(self) -> float:
        """The most that the model can be fed."""
        linear = self.channel.swing
        return linear + sum(abs(coefficient) * linear**power for power, coefficient in enumerate(self.curvature, 2))


class Mpc:
    """A predictive controller of one loop.

    Attributes:
        solver: Finds the plan that is nearest to the ideal one within the limits.
    """

    def __init__(
        self,
        predictor: Predictor,
        actuator: Channel,
        process_value: Channel,
        setpoint: Channel,
        disturbances: Sequence[Disturbance],
        moves: tuple[float, float],
    ) -> None:
        """Size the solver. `moves` are the least and the most that the actuator may change in a sample."""
        self._predictor = predictor
        self._actuator = actuator
        self._process_value = process_value
        self._setpoint = setpoint
        self._disturbances = disturbances
        self._swings = [actuator.swing, *(disturbance.swing for disturbance in disturbances), process_value.swing]
        levels = (actuator.low - actuator.nominal, actuator.high - actuator.nominal)
        moves = (max(moves[0], -actuator.span), min(moves[1], actuator.span))
        programme = Programme(predictor.hessian, levels, moves)
        self.solver: Solver = solver_for(programme, _HEADROOM * self._largest_ideal_plan())

    def write(self, workspace: Workspace) -> WrittenController:
        """Write the controller's output."""
        kernel = workspace.kernel
        prefix = workspace.prefix
        actuator = self._actuator
        kernel.stage(
            "Remember the inputs over their dead times",
            "history[i + 1] = history[i]",
            "A measured input enters as d + a d^2 + b d^3 ..., where d = reading - nominal.",
        )
        lines = self._delay_lines(workspace)
        observer = StableFilter(kernel, f"{prefix}observer", self._predictor.observer, self._swings)
        inputs = [Deviation(line[-1], swing) for line, swing in zip(lines, self._swings, strict=False)]
        kernel.stage("Choose the reading", "y = the process value, or while frozen the model's own C x + D inputs")
        inputs.append(self._reading(workspace, observer, inputs))

        kernel.stage("The best plan with no limits", "ideal = Kx x + Ky inputs + Kr r + Kh history")
        setpoint_gains = self._predictor.from_setpoint
        value = observer.output(slice(1, None), inputs) + workspace.values[self._setpoint.name] * setpoint_gains
        for line, line_gains in zip(lines, self._predictor.from_lines, strict=True):
            value = value + line_gains @ line
        ideal = kernel.let(f"{prefix}ideal", value - setpoint_gains * self._setpoint.nominal, self.solver.reach)
        plan = self.solver.write(kernel, ideal, lines[0][0])

        # The limits once more, at the output's own scale, so that no rounding can pass them.
        kernel.stage("Take the first move", "demand = last u + min(max(plan[1] - plan[0], least move), most move)")
        last_sent = kernel.state(f"{actuator.name}_sent", actuator.nominal, actuator.peak)
        move = kernel.let(f"{prefix}move", plan[1] - plan[0], actuator.peak)
        move = kernel.clamp(f"{prefix}move", move, *self.solver.programme.moves)
        demand = kernel.let(f"{prefix}demand", last_sent + move, actuator.peak)
        output = drive_output(kernel, actuator, demand, workspace.status, prefix=prefix, manual=workspace.manual)

        def update(achieved: Mapping[str, View]) -> VariableRoles:
            kernel.stage("Remember what was sent", "last u = u; history[0] = u - nominal")
            kernel.assign(last_sent, output.sent)
            kernel.assign(lines[0][0], output.sent - actuator.nominal)
            observer.advance(inputs)
            return VariableRoles(estimator_states=observer.states)

        return WrittenController((output,), update)

    def _largest_ideal_plan(self) -> float:
        observer = self._predictor.observer
        reach = (response_sums(observer.A, observer.B, observer.C) + np.abs(observer.D))[1:] @ self._swings
        reach += np.abs(self._predictor.from_setpoint) * self._setpoint.swing
        for gains, swing in zip(self._predictor.from_lines, self._swings, strict=False):
            reach += np.abs(gains).sum(axis=1) * swing
        return float(reach.max())

    def _delay_lines(self, workspace: Workspace) -> list[View]:
        """Return each input now and over its dead time. The actuator's line holds what was really sent."""
        kernel = workspace.kernel
        lengths = [gains.shape[1] for gains in self._predictor.from_lines]
        lines = [_shifted_line(kernel, self._actuator.name, lengths[0], self._actuator.swing)]
        for disturbance, length in zip(self._disturbances, lengths[1:], strict=True):
            channel = disturbance.channel
            name = workspace.prefix + channel.name
            line = _shifted_line(kernel, name, length, _HEADROOM * disturbance.swing)
            reading = workspace.values[channel.name]
            change = kernel.let(f"{name}_change", reading - channel.nominal, _HEADROOM * channel.swing)
            power = change
            value: Formula = change
            for exponent, coefficient in enumerate(disturbance.curvature, 2):
                power = kernel.let(f"{name}_power{exponent}", power * change)
                value = value + power * coefficient
            kernel.assign(line[0], value)
            lines.append(line)
        return lines

    def _reading(self, workspace: Workspace, observer: StableFilter, inputs: list[Deviation]) -> Deviation:
        """Return the process value. While the loop is frozen the reading may be stale, and the model's stands in."""
        kernel = workspace.kernel
        channel = self._process_value
        name = f"{workspace.prefix}expected"
        measured = Deviation.of(workspace.values, channel)
        peak = abs(channel.nominal) + _HEADROOM * max(observer.reach[0], channel.swing)
        expected = kernel.let(name, observer.output(0, [*inputs, measured]) + channel.nominal, peak)
        expected = kernel.let(name, kernel.clamp(name, expected, channel.low, channel.high), channel.peak)
        reading = kernel.select(f"{workspace.prefix}reading", workspace.input_status, 0, expected, measured.view)
        return Deviation(reading, channel.swing, channel.nominal)


def _shifted_line(kernel: KernelBuilder, name: str, length: int, peak: float) -> View:
    line = kernel.state(f"{name}_history", np.zeros(length), peak)
    if length > 1:
        kernel.assign(line[:0:-1], line[-2::-1])
    return line
