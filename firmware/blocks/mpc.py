"""Model predictive control as a kernel: remember the inputs, estimate, predict, solve, and send the first move."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmware.blocks.channel import WHOLE_NUMBERS, Channel
from firmware.blocks.controller import VariableRoles, Workspace, WrittenController
from firmware.blocks.cycle_filter import Cycle, filtered_reading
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
    cycle: Cycle | None = None
    """Where this is known, the reading's noise is filtered."""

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
        fast_start_until: float | None = None,
    ) -> None:
        """Size the solver.

        Args:
            predictor: The linear part.
            actuator: What it drives.
            process_value: What it holds.
            setpoint: Where it holds that.
            disturbances: What it feeds forward.
            moves: The least and the most that the actuator may change in a sample.
            fast_start_until: The predictor's bias gain, if the gain is to start at 1 and fall to that.
        """
        self._fast_start_until = fast_start_until
        self._predictor = predictor
        self._actuator = actuator
        self._process_value = process_value
        self._setpoint = setpoint
        self._disturbances = disturbances
        # The offset that a fast start finds is taken from the reading and from the set point.
        self._offset_swing = process_value.swing if fast_start_until else 0.0
        reading_swing = process_value.swing + self._offset_swing
        self._swings = [actuator.swing, *(disturbance.swing for disturbance in disturbances), reading_swing]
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
        setpoint = workspace.values[self._setpoint.name]
        if self._fast_start_until:
            reading, offset = self._reading_less_offset(workspace, observer, inputs, self._fast_start_until)
            setpoint = kernel.let(f"{prefix}target", setpoint - offset)
        else:
            reading = self._reading(workspace, observer, inputs)
        inputs.append(reading)

        kernel.stage("The best plan with no limits", "ideal = Kx x + Ky inputs + Kr r + Kh history")
        setpoint_gains = self._predictor.from_setpoint
        value = observer.output(slice(1, None), inputs) + setpoint * setpoint_gains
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
        reach += np.abs(self._predictor.from_setpoint) * (self._setpoint.swing + self._offset_swing)
        for gains, swing in zip(self._predictor.from_lines, self._swings, strict=False):
            reach += np.abs(gains).sum(axis=1) * swing
        return float(reach.max())

    def _delay_lines(self, workspace: Workspace) -> list[View]:
        """Return each input now and over its dead time. The actuator's line holds what was really sent."""
        kernel = workspace.kernel
        lengths = [gains.shape[1] for gains in self._predictor.from_lines]
        lines = [_shifted_line(kernel, self._actuator.name, lengths[0], self._actuator.swing)]
        for disturbance, length in zip(self._disturbances, lengths[1:], strict=True):
            name = workspace.prefix + disturbance.channel.name
            line = _shifted_line(kernel, name, length, _HEADROOM * disturbance.swing)
            kernel.assign(line[0], disturbance_input(workspace, disturbance))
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

    def _reading_less_offset(
        self, workspace: Workspace, observer: StableFilter, inputs: list[Deviation], bias_gain: float
    ) -> tuple[Deviation, View]:
        """Return the process value less the offset found so far, and the offset that this reading makes of it.

        A Kalman filter that knows nothing of a constant bias gives its n-th reading a gain of 1/n. The observer's
        own gain is fixed, so the offset takes up the rest, until 1/n has fallen to that gain.
        """
        kernel = workspace.kernel
        prefix = workspace.prefix
        channel = self._process_value
        measured = Deviation.of(workspace.values, channel)
        offset = kernel.state(f"{prefix}offset", 0.0, _HEADROOM * self._offset_swing)
        count = kernel.state(f"{prefix}readings", 1.0, WHOLE_NUMBERS)

        swing = self._swings[-1]
        expected = kernel.clamp(f"{prefix}expected", observer.output(0, [*inputs, measured]), -swing, swing)
        fresh = kernel.let(f"{prefix}fresh", measured.view - channel.nominal - offset, _HEADROOM * swing)
        reading = kernel.select(f"{prefix}reading", workspace.input_status, 0, expected, fresh)

        kernel.stage("Start fast", "y = reading - offset; offset = offset + max(1 / n - bias gain, 0) (y - expected)")
        gain = kernel.divide(f"{prefix}start_gain", 1.0, count, _HEADROOM)
        extra_gain = kernel.clamp(f"{prefix}extra_gain", gain - bias_gain, 0.0, 1.0)
        miss = kernel.let(f"{prefix}miss", reading - expected)
        limit = self._offset_swing
        kernel.assign(offset, kernel.clamp(f"{prefix}offset", offset + extra_gain * miss, -limit, limit))
        next_count = kernel.clamp(f"{prefix}next_reading", count + 1.0, 1.0, math.ceil(1 / bias_gain) + 1)
        kernel.assign(count, kernel.select(f"{prefix}readings", workspace.input_status, 0, count, next_count))
        return Deviation(reading, swing), offset


def disturbance_input(workspace: Workspace, disturbance: Disturbance) -> Formula:
    """Write what the design model is fed for a measured input."""
    kernel = workspace.kernel
    channel = disturbance.channel
    name = workspace.prefix + channel.name
    reading = workspace.values[channel.name]
    change = kernel.let(f"{name}_change", reading - channel.nominal, _HEADROOM * channel.swing)
    if disturbance.cycle:
        change = filtered_reading(kernel, name, change, channel.swing, disturbance.cycle)
        kernel.stage(f"Remember {channel.name}", "history[0] = d + a d^2 + b d^3 ...")
    power = change
    value: Formula = change
    for exponent, coefficient in enumerate(disturbance.curvature, 2):
        power = kernel.let(f"{name}_power{exponent}", power * change)
        value = value + power * coefficient
    return value


def _shifted_line(kernel: KernelBuilder, name: str, length: int, peak: float) -> View:
    line = kernel.state(f"{name}_history", np.zeros(length), peak)
    if length > 1:
        kernel.assign(line[:0:-1], line[-2::-1])
    return line
