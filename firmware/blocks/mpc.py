"""Model predictive control as a kernel: remember the inputs, estimate, predict, solve, and send the first move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware.blocks.linear import Deviation, StableFilter
from firmware.blocks.qp import Solver, solver_for
from firmware.blocks.station import Channel, Station
from firmware.design.mpc import Predictor
from firmware.design.qp import Programme
from firmware.design.reduction import response_sums
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Formula, View

_HEADROOM = 1.01


@dataclass(frozen=True)
class Disturbance:
    """A measured input. The model is fed d + a·d² + b·d³ …, where d is the reading less its nominal value."""

    channel: Channel
    curvature: tuple[float, ...] = ()
    """(a, b, …)."""

    @property
    def swing(self) -> float:
        return self.channel.swing + sum(abs(c) * self.channel.swing**n for n, c in enumerate(self.curvature, 2))


class Mpc:
    """`moves` are the least and the most that the actuator may change in a sample."""

    def __init__(
        self,
        predictor: Predictor,
        actuator: Channel,
        output: Channel,
        setpoint: Channel,
        disturbances: Sequence[Disturbance],
        moves: tuple[float, float],
    ) -> None:
        self._predictor, self._disturbances = predictor, disturbances
        self._actuator, self._output, self._setpoint = actuator, output, setpoint
        self._swings = [actuator.swing, *(disturbance.swing for disturbance in disturbances), output.swing]
        seen = predictor.observer
        reach = (response_sums(seen.A, seen.B, seen.C) + np.abs(seen.D))[1:] @ self._swings
        reach += np.abs(predictor.from_setpoint) * setpoint.swing
        for gains, swing in zip(predictor.from_lines, self._swings, strict=False):
            reach += np.abs(gains).sum(axis=1) * swing
        levels = (actuator.low - actuator.nominal, actuator.high - actuator.nominal)
        moves = (max(moves[0], -actuator.span), min(moves[1], actuator.span))
        self.solver: Solver = solver_for(Programme(predictor.hessian, levels, moves), _HEADROOM * float(reach.max()))

    def write(self, station: Station) -> None:
        k, actuator = station.kernel, self._actuator
        lines = self._lines(station)
        observer = StableFilter(k, "observer", self._predictor.observer, self._swings)
        inputs = [Deviation(line[-1], swing) for line, swing in zip(lines, self._swings, strict=False)]
        inputs.append(self._reading(station, observer, inputs))

        gains, setpoint = self._predictor.from_setpoint, self._setpoint
        value = observer.output(slice(1, None), inputs) + station.values[setpoint.name] * gains
        for line, line_gains in zip(lines, self._predictor.from_lines, strict=True):
            value = value + line_gains @ line
        ideal = k.let("ideal", value - gains * setpoint.nominal, self.solver.reach)
        plan = self.solver.write(k, ideal, lines[0][0])

        # The limits once more, at the output's own scale, so that no rounding can pass them.
        last = k.state(f"{actuator.name}_sent", actuator.nominal, actuator.peak)
        move = k.clamp("move", k.let("move", plan[1] - plan[0], actuator.peak), *self.solver.programme.moves)
        sent, _ = station.drive(actuator, k.let("demand", last + move, actuator.peak), bumpless_start=False)
        k.assign(last, sent)
        k.assign(lines[0][0], sent - actuator.nominal)
        observer.advance(inputs)

    def _lines(self, station: Station) -> list[View]:
        """Each input now and over its dead time. The actuator's holds what was really sent."""
        k, lengths = station.kernel, [gains.shape[1] for gains in self._predictor.from_lines]
        lines = [_shifted_line(k, self._actuator.name, lengths[0], self._actuator.swing)]
        for disturbance, length in zip(self._disturbances, lengths[1:], strict=True):
            name, channel = disturbance.channel.name, disturbance.channel
            lines.append(_shifted_line(k, name, length, _HEADROOM * disturbance.swing))
            power = change = k.let(f"{name}_change", station.values[name] - channel.nominal, _HEADROOM * channel.swing)
            value: Formula = change
            for exponent, coefficient in enumerate(disturbance.curvature, 2):
                power = k.let(f"{name}_power{exponent}", power * change)
                value = value + power * coefficient
            k.assign(lines[-1][0], value)
        return lines

    def _reading(self, station: Station, observer: StableFilter, inputs: list[Deviation]) -> Deviation:
        """While the station holds, its reading may be stale. The model's own then takes its place."""
        k, output = station.kernel, self._output
        measured = Deviation.of(station, output)
        peak = abs(output.nominal) + _HEADROOM * max(observer.reach[0], output.swing)
        expected = k.let("expected", observer.output(0, [*inputs, measured]) + output.nominal, peak)
        expected = k.let("expected", k.clamp("expected", expected, output.low, output.high), output.peak)
        return Deviation(k.select("reading", station.holding, 0, expected, measured.view), output.swing, output.nominal)


def _shifted_line(k: KernelBuilder, name: str, length: int, peak: float) -> View:
    line = k.state(f"{name}_history", np.zeros(length), peak)
    if length > 1:
        k.assign(line[:0:-1], line[-2::-1])
    return line
