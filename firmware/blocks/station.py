"""What every law needs around it: checked readings in, a limited and bumpless actuator out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Value, View
from firmware.kernel.program import fraction_bits

HOLD = "hold"
"""An input. Above zero it stops control; the runtime sets it when the inputs stop coming."""
HOLDING = "holding"
"""An output: 0 while in control, else one of the two codes below."""
HELD, OUT_OF_RANGE = 1, 2

WHOLE_NUMBERS = 2.0**28
"""The peak at which a word is the number itself: for flags and counts."""
_TOLERATED = 0.025
"""How far past its range a reading may lie, as a fraction of the span."""


@dataclass(frozen=True)
class Channel:
    """A signal that crosses the wire."""

    name: str
    low: float
    high: float
    nominal: float = 0.0
    unit: str = ""
    safe: float | None = None
    """Where an actuator goes while holding. Without it, it stays where it is."""

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def peak(self) -> float:
        """With room for a reading that is plainly out of range."""
        return max(-self.low, self.high) + self.span / 2

    @property
    def swing(self) -> float:
        """The furthest that an accepted reading lies from the nominal value."""
        return max(self.high - self.nominal, self.nominal - self.low) + _TOLERATED * self.span


class Station:
    """Declares a kernel's inputs, and drives its outputs.

    A reading that is out of range is replaced by the last good one, and the station holds.
    """

    def __init__(self, kernel: KernelBuilder, sensors: Sequence[Channel], setpoint: Channel | None) -> None:
        self.kernel = kernel
        self.values: dict[str, View] = {}
        """Checked readings, the set point and, once driven, the actuator."""
        self.holding = kernel.clamp("held", kernel.input(HOLD, WHOLE_NUMBERS), 0, HELD)
        for sensor in sensors:
            self.values[sensor.name] = self._checked(sensor)
        if setpoint:
            raw = kernel.input(setpoint.name, setpoint.peak, setpoint.unit)
            self.values[setpoint.name] = kernel.clamp(setpoint.name, raw, setpoint.low, setpoint.high)
        kernel.output(HOLDING, self.holding, WHOLE_NUMBERS)

    def drive(self, actuator: Channel, demand: View, *, bumpless_start: bool) -> tuple[View, View]:
        """Limit the demand and send it out. Gives (what was sent, tracking).

        `tracking` is above zero while holding, for one step after, and in a bumpless first step.
        The demand is ignored then, and the law should make its own state agree with what was sent.
        """
        k, name = self.kernel, actuator.name
        limited = k.clamp(f"{name}_limited", demand, actuator.low, actuator.high)
        if limited.variable.frac != fraction_bits(actuator.peak):
            # Again at the output's scale, so that rounding to it cannot pass a limit.
            limited = k.clamp(f"{name}_limited", k.let(name, limited, actuator.peak), actuator.low, actuator.high)
        previous = k.state_like(f"{name}_previous", limited, actuator.nominal)
        was_holding = k.state_like("was_holding", self.holding, float(bumpless_start))
        tracking = k.select("tracking", self.holding, 0, self.holding, was_holding)
        sent = k.select(name, tracking, 0, previous, limited)
        if actuator.safe is not None:
            sent = k.select(name, self.holding, 0, actuator.safe, sent)
        k.assign(previous, sent)
        k.assign(was_holding, self.holding)
        self.values[name] = self.publish(actuator, sent)
        return sent, tracking

    def publish(self, channel: Channel, value: Value, suffix: str = "") -> View:
        return self.kernel.output(channel.name + suffix, value, channel.peak, channel.unit)

    def _checked(self, sensor: Channel) -> View:
        k, name, slack = self.kernel, sensor.name, _TOLERATED * sensor.span
        raw = k.input(name, sensor.peak, sensor.unit)
        good = k.state_like(f"{name}_good", raw, sensor.nominal)
        reading = raw
        for left, right in ((raw, sensor.high + slack), (sensor.low - slack, raw)):
            reading = k.select(f"{name}_checked", left, right, good, reading)
            self.holding = k.select(HOLDING, left, right, OUT_OF_RANGE, self.holding)
        k.assign(good, reading)
        return reading
