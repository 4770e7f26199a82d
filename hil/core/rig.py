"""The control system under test, as every layer above the rig file reads it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from hil.core.arrays import ComplexArray, FloatArray
from hil.core.record import Record
from hil.core.signals import ESTIMATE, MEASURED, GainAndDelay, Loop, Signal, Source, Tap


@dataclass(frozen=True)
class Estimate:
    """A quantity that the device estimates: one plant output, or a profile of several along a length."""

    parts: tuple[str, ...]
    """The plant outputs that make it up."""
    signal: Signal
    """Its range, unit and tolerance."""


@dataclass(frozen=True)
class MarginOptions:
    """What a rig file's `[margins]` table asks of the tests that follow the scenario."""

    max_ticks: int
    """The budget for those tests."""
    amplitude: float | None = None
    """The most that the rig may add to an actuator."""
    operating_times_s: tuple[float, ...] = ()
    """Times of the scenario whose levels are operating points to test, besides those at its end."""


@dataclass(frozen=True)
class ExtraMetrics:
    """Metrics that a control algorithm adds to the standard ones."""

    names: tuple[str, ...]
    compute: Callable[[Record, slice], Mapping[str, float]]
    """Their values over some ticks of the scenario: a pure function of the record."""


@dataclass(frozen=True, kw_only=True)
class Rig:
    """The signals of a plant and a device, how they are wired, and the loops that they form."""

    name: str
    description: str
    sha256: str
    """Of the rig file with every override. A record holds it too."""
    sample_time_s: float
    signals: Mapping[str, Signal]
    loops: tuple[Loop, ...]
    plant_inputs: tuple[str, ...]
    plant_outputs: tuple[str, ...]
    device_inputs: tuple[str, ...]
    """The signals that the device is sent."""
    status_outputs: tuple[str, ...] = ()
    """What our own firmware says of its state, such as whether it is in control."""
    estimated: tuple[str, ...] = ()
    """The plant outputs of which the device sends an estimate."""
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    """Those same outputs, grouped as they are judged."""
    disturbed_input: str | None = None
    """The plant input to which the scenario's disturbance adds."""
    path_changes: Mapping[str, GainAndDelay] = field(default_factory=dict)
    """By the plant input that they lead to, or the plant output whose reading they change."""
    margins: MarginOptions
    uncertainty_weight: Callable[[FloatArray], ComplexArray] | None = None
    """W at frequencies in rad/s: a bound on the plant's additive error."""
    extra_metrics: tuple[ExtraMetrics, ...] = ()

    @cached_property
    def device_outputs(self) -> tuple[str, ...]:
        """The signals that the device writes, estimates aside."""
        return self._written_by(Source.DEVICE)

    @cached_property
    def device_flags(self) -> tuple[str, ...]:
        """The flags and enumerations that the device writes, such as a trip. Our firmware's status is none of them."""
        declared = [name for name in self.device_outputs if name not in self.status_outputs]
        return tuple(name for name in declared if not self.signals[name].is_analogue)

    @cached_property
    def test_signals(self) -> tuple[str, ...]:
        """The signals that the scenario drives, or leaves at their nominal values."""
        return self._written_by(Source.TEST)

    @cached_property
    def actuators(self) -> tuple[str, ...]:
        """The plant inputs that the device drives."""
        return tuple(name for name in self.plant_inputs if name in self.device_outputs)

    @cached_property
    def sensors(self) -> tuple[str, ...]:
        """The plant's inputs and outputs that the device is sent."""
        plant_signals = {*self.plant_inputs, *self.plant_outputs}
        return tuple(name for name in self.device_inputs if name in plant_signals)

    @cached_property
    def measured_outputs(self) -> tuple[str, ...]:
        """The sensors through which a loop could close."""
        return tuple(name for name in self.sensors if name in self.plant_outputs)

    @cached_property
    def trace_columns(self) -> dict[str, tuple[str, Tap]]:
        """The signal and the tap in each column of a trace, by its heading."""
        leading = (*self.plant_inputs, *self.plant_outputs, *self.test_signals)
        columns = {name: (name, Tap.TRUE) for name in leading}
        columns |= {name + MEASURED: (name, Tap.MEASURED) for name in self.sensors}
        columns |= {name: (name, Tap.TRUE) for name in self.device_outputs}
        return columns | {name + ESTIMATE: (name, Tap.ESTIMATED) for name in self.estimated}

    def output_column(self, name: str) -> tuple[str, Tap]:
        """Return where a record keeps one of the device's outputs, as the device sent it."""
        if name in self.actuators:
            return name, Tap.COMMANDED
        if name not in self.signals and name.endswith(ESTIMATE):
            return name.removesuffix(ESTIMATE), Tap.ESTIMATED
        return name, Tap.TRUE

    def largest_injection(self, name: str) -> float:
        """Return the most that the rig may add to a signal. `margins.amplitude` bounds only the actuators."""
        return (self.margins.amplitude if name in self.actuators else None) or math.inf

    def inner_loop(self, loop: Loop) -> Loop | None:
        """Return the loop whose set point this one drives, if there is one."""
        return next((other for other in self.loops if loop.output and other.setpoint == loop.output), None)

    def outputs_below(self, loop: Loop) -> tuple[str, ...]:
        """Return the outputs through which a loop acts, down to the plant. Where one is hidden, any actuator may be."""
        if loop.output is None:
            return self.actuators
        inner = self.inner_loop(loop)
        if inner:
            return (loop.output, *self.outputs_below(inner))
        return (loop.output,) if loop.output in self.actuators else (loop.output, *self.actuators)

    def sensors_of(self, loop: Loop) -> tuple[str, ...]:
        """Return the sensors through which a loop may close. An estimate may rest on any that no other loop owns."""
        if not loop.on_estimate:
            return (loop.process_value,)
        owned = {other.process_value for other in self.loops if not other.on_estimate}
        return tuple(name for name in self.measured_outputs if name not in owned) or self.measured_outputs

    def _written_by(self, source: Source) -> tuple[str, ...]:
        return tuple(name for name, signal in self.signals.items() if signal.source is source)
