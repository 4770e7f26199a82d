"""Dynamic matrix control as a kernel. `firmware.design.dmc` states the programme."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmware.blocks.channel import WHOLE_NUMBERS, Channel
from firmware.blocks.controller import VariableRoles, Workspace, WrittenController
from firmware.blocks.mpc import Disturbance, disturbance_input
from firmware.blocks.output_stage import DrivenOutput, drive_output
from firmware.design.dmc import DmcProgramme
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Formula, View, formula
from firmware.kernel.program import Floats

# A word holds this much more than its value can reach, for round-off.
_HEADROOM = 1.01

# Over-relaxation: ADMM converges for any factor below 2, and usually fastest near this one.
_RELAXATION = 1.6

# The solver's copy of a row may pass the unconstrained row's reach this many times. The excess is its multiplier.
_MULTIPLIER_HEADROOM = 4


@dataclass(frozen=True, kw_only=True)
class Dmc:
    """A predictive controller of several actuators."""

    programme: DmcProgramme
    steps: Floats
    """Step responses by output, input and sample. The inputs are the actuators, then the disturbances."""
    actuators: Sequence[Channel]
    disturbances: Sequence[Disturbance]
    outputs: Sequence[Channel]
    """The process value, then each limited output."""
    limits: Sequence[tuple[float, float]]
    setpoint: Channel
    moves: tuple[float, float]
    bias_gain: float
    iterations: int

    def write(self, workspace: Workspace) -> WrittenController:
        """Write the controller's outputs."""
        kernel = workspace.kernel
        prefix = workspace.prefix
        swings = [channel.swing for channel in self.actuators] + [entry.swing for entry in self.disturbances]
        reach = float((np.abs(np.diff(self.steps, prepend=0)).sum(axis=2) @ swings).max())
        shape = (len(self.outputs), self.steps.shape[2] + 1)
        # The free response: each output now and over the horizon, if no input changes again.
        free = kernel.state(f"{prefix}free", np.zeros(shape), _HEADROOM * reach)
        inputs = kernel.state(f"{prefix}inputs", np.zeros(len(swings)), _HEADROOM * max(swings))
        sent = [kernel.state(f"{channel.name}_sent", channel.nominal, channel.peak) for channel in self.actuators]

        kernel.stage("Predict", "free = free + step response * change of each measured input; forecast = free + bias")
        for position, disturbance in enumerate(self.disturbances, len(self.actuators)):
            self._change_input(kernel, free, inputs, position, disturbance_input(workspace, disturbance))
        bias = self._bias(workspace, free, reach)
        moves = self._solve(workspace, kernel.let(f"{prefix}forecast", free + bias[:, None]), inputs)

        kernel.stage("Take each first move", "demand = last u + min(max(move, least move), most move)")
        driven = [
            self._drive(workspace, channel, last, move)
            for channel, last, move in zip(self.actuators, sent, _rows(moves, len(sent)), strict=True)
        ]

        def update(achieved: Mapping[str, View]) -> VariableRoles:
            kernel.stage("Remember what was sent", "free = free + step response * move; then shift it by a sample")
            for position, (output, last) in enumerate(zip(driven, sent, strict=True)):
                kernel.assign(last, output.sent)
                self._change_input(kernel, free, inputs, position, output.sent - output.channel.nominal)
            kernel.assign(free[:, :-1], free[:, 1:])
            # The last sample is worked out afresh, so that round-off cannot build up.
            kernel.assign(free[:, -1], self.steps[:, :, -1] @ inputs)
            return VariableRoles(estimator_states=(free.variable, bias.variable))

        return WrittenController(tuple(driven), update)

    def _change_input(self, kernel: KernelBuilder, free: View, inputs: View, position: int, value: Formula) -> None:
        level = kernel.let("level", value, inputs.variable.peak)
        change = kernel.let("change", level - inputs[position])
        kernel.assign(inputs[position], level)
        kernel.assign(free[:, 1:], free[:, 1:] + change * self.steps[:, position])

    def _bias(self, workspace: Workspace, free: View, reach: float) -> View:
        """Write the estimate of what the model misses in each output. The n-th reading has a gain of 1/n at least."""
        kernel = workspace.kernel
        prefix = workspace.prefix
        peak = 2 * (reach + max(channel.swing for channel in self.outputs))
        bias = kernel.state(f"{prefix}bias", np.zeros(len(self.outputs)), peak)
        count = kernel.state(f"{prefix}readings", 1.0, WHOLE_NUMBERS)
        gain = kernel.clamp("bias_gain", kernel.divide("start_gain", 1.0, count, _HEADROOM), self.bias_gain, 1.0)
        gain = kernel.select("bias_gain", workspace.input_status, 0, 0.0, gain)
        for row, channel in enumerate(self.outputs):
            miss = kernel.let("miss", workspace.values[channel.name] - channel.nominal - free[row, 0] - bias[row])
            kernel.assign(bias[row], bias[row] + gain * miss)
        next_count = kernel.clamp("next_reading", count + 1.0, 1.0, math.ceil(1 / self.bias_gain))
        kernel.assign(count, kernel.select("readings", workspace.input_status, 0, count, next_count))
        return bias

    def _solve(self, workspace: Workspace, forecast: View, inputs: View) -> View:
        """Write the solver, and return the moves. It starts from where it ended in the step before."""
        kernel = workspace.kernel
        programme = self.programme
        levels = inputs[: len(self.actuators)]
        kernel.stage("The best moves with no limits", "ideal = Ke (r - forecast) + Ku u; rows = A ideal + c")
        setpoint = workspace.values[self.setpoint.name]
        errors = kernel.let("errors", setpoint - self.outputs[0].nominal - forecast[0, 1:])
        ideal = kernel.let("ideal", programme.from_errors @ errors + programme.from_levels @ levels)
        count = ideal.shape[0] // len(self.actuators)
        constants: list[tuple[int, Formula]] = [(ideal.shape[0], formula(0.0))]
        constants += [(count, levels[position]) for position in range(len(self.actuators))]
        constants += [(len(ahead), forecast[row, ahead]) for row, ahead in enumerate(programme.check_samples, 1)]

        peak = _MULTIPLIER_HEADROOM * ((programme.A @ ideal).peak + forecast.variable.peak + inputs.variable.peak)
        unconstrained = kernel.scratch("unconstrained", (len(programme.A),), peak)
        start = 0
        for length, constant in constants:
            rows = slice(start, start + length)
            kernel.assign(unconstrained[rows], programme.A[rows] @ ideal + constant)
            start += length

        kernel.stage(
            "Solve by ADMM",
            "z = v, moved back to its limits; shift = K (2 z - v - rows); v = v + 1.6 (rows + A shift - z)",
        )
        copy = kernel.state(f"{workspace.prefix}copy", np.zeros(len(programme.A)), peak)
        shift = kernel.scratch("shift", ideal.shape, peak)
        with kernel.repeat(self.iterations):
            limited = kernel.clamp("limited", copy, *self._row_limits(count))
            # This is z less the unconstrained rows.
            gap = kernel.let("gap", limited * programme.firmness + copy * (1 - programme.firmness) - unconstrained)
            kernel.assign(shift, programme.correction @ kernel.let("wanted", gap * 2.0 + unconstrained - copy))
            kernel.assign(copy, copy + (_RELAXATION * programme.A) @ shift - gap * _RELAXATION)
        return kernel.let("moves", ideal + shift)

    def _row_limits(self, count: int) -> tuple[Floats, Floats]:
        """Return the lowest and the highest value of each row of the programme."""
        limits = [self.moves] * (count * len(self.actuators))
        for channel in self.actuators:
            limits += [(channel.low - channel.nominal, channel.high - channel.nominal)] * count
        for channel, (low, high), ahead in zip(
            self.outputs[1:], self.limits, self.programme.check_samples, strict=True
        ):
            limits += [(low - channel.nominal, high - channel.nominal)] * len(ahead)
        lowest, highest = np.array(limits).T
        return lowest, highest

    def _drive(self, workspace: Workspace, channel: Channel, last: View, moves: View) -> DrivenOutput:
        kernel = workspace.kernel
        # Limited again at the output's own scale, so that no rounding can pass a limit.
        move = kernel.let("move", kernel.clamp("move", moves[0], *self.moves), channel.peak)
        demand = kernel.let("demand", last + kernel.clamp("move", move, *self.moves), channel.peak + channel.span)
        return drive_output(
            kernel, channel, demand, workspace.status, prefix=f"{channel.name}_", manual=workspace.manual
        )


def _rows(values: View, count: int) -> list[View]:
    """Split a vector into this many equal parts."""
    matrix = values.reshape(count, -1)
    return [matrix[row] for row in range(count)]
