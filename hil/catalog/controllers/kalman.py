"""`estimator.law = "kalman"`: a steady-state Kalman filter on the design model."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import control
import numpy as np
from pydantic import Field
from scipy import linalg

from firmware.blocks.observer import linear_observer
from firmware.design.kalman import NoiseLevels, Observer, kalman_filter, reduce_observer
from hil.catalog.channels import channel_of
from hil.catalog.law import Estimator, LawContext, LawSection, LinearLaw
from hil.catalog.plant import Process
from hil.catalog.section import Count, Flag, Name, NotNegative, Number, Positive
from hil.core.arrays import FloatArray
from hil.core.errors import KeyProblem, nearest
from hil.core.report_items import Table
from hil.core.signals import ESTIMATE
from plant_sim.linear import LinearModel, sample, with_delay_states

# The Riccati equation is solved on dense matrices, and the firmware must hold the result.
_MAX_STATES = 200

# Default noise levels, as fractions of the span of the sensor and of the first input.
_SENSOR_NOISE = 1e-3
_INPUT_NOISE = 2.5e-3
_DISTURBANCE_DRIFT = 2.5e-4


class Settings(LawSection):
    """A filter that reads one sensor, and knows every actuator and each measured input."""

    role = "estimator"

    estimates: Annotated[list[Name], Field(min_length=1)]
    """The plant outputs that it estimates."""
    sensor: Name | None = None
    """The plant output that it reads. By default, the first that the device is sent."""
    sensor_noise: Positive | None = None
    """The standard deviation of the sensor's noise. By default the signal's."""
    input_noise: NotNegative | None = None
    """The standard deviation of white noise on the first actuator that moves the sensor."""
    disturbance_drift: NotNegative | None = None
    """The step of a random walk that adds to that same actuator."""
    initial: Number | None = None
    """The filter starts from the steady state in which the measured output has this value."""
    correction: Flag = True
    """Without it the filter is only a copy of the model."""
    order: Annotated[Count, Field(ge=1)] | None = None
    """The most states that the firmware keeps."""

    def design(self, context: LawContext, process: Process) -> Estimator:
        """Design the filter, and reduce it to `order`."""
        observer, reads = self.full_filter(context, process)
        inputs = [channel_of(context.signals[name]) for name in reads]
        estimates = [replace(channel_of(context.signals[name]), name=name + ESTIMATE) for name in self.estimates]
        rows = [
            ("Law", "steady-state Kalman filter" + ("" if self.correction else ", correction off")),
            ("States as designed", str(observer.system.nstates)),
            ("Slowest pole", f"{abs(observer.system.poles()).max():.4f} a sample"),
        ]
        if self.order is not None and self.order < observer.system.nstates:
            # An estimate that a loop acts on is needed before the actuators are known.
            late = [position for position, name in enumerate(reads) if context.loops and name in context.actuators]
            if self.order <= len(late):
                cause = f"must be over {len(late)}: where a loop acts on an estimate, each actuator takes one state"
                raise KeyProblem(f"{context.key}.order", cause)
            observer, gaps = _reduced(observer, self.order, [channel.swing for channel in inputs], late)
            rows.append(("States after reduction", str(observer.system.nstates)))
            for name, estimate, gap in zip(self.estimates, estimates, gaps, strict=True):
                rows.append((f"The most that this can move {name}", f"{gap:.2g} {estimate.unit}"))
        return Estimator(
            write=lambda workspace: linear_observer(workspace, observer, inputs, estimates),
            reads=reads,
            linear=LinearLaw(observer.system, reads, tuple(estimate.name for estimate in estimates)),
            design_items=lambda: [Table("Estimator", tuple(rows))],
        )

    def full_filter(self, context: LawContext, process: Process) -> tuple[Observer, tuple[str, ...]]:
        """Return the filter before any reduction, and the signals that it reads: the known inputs, then the sensor."""
        whole_model = context.design_model(process)
        self._check_names(context.key, whole_model.outputs)
        sent = [name for name in whole_model.outputs if name in context.sensors]
        sensor = context.signals[self.sensor or (sent or whole_model.outputs)[0]]

        # With no controller of ours, the plant's first input is read like a sensor.
        driven = [name for name in whole_model.inputs if name in context.actuators] or [whole_model.inputs[0]]
        driven.sort(key=lambda name: not _has_effect(whole_model.pick([sensor.name], [name])))
        known = [*driven, *(name for name in whole_model.inputs if name in context.sensors and name not in driven)]

        model = sample(whole_model.pick([sensor.name, *self.estimates], known), context.sample_time_s)
        states = model.system.nstates + round(sum(model.delays_s) / context.sample_time_s)
        if states > _MAX_STATES:
            cause = f"with its dead time the model has {states} states. The limit is {_MAX_STATES}"
            raise KeyProblem(context.key, cause)
        input_span = channel_of(context.signals[known[0]]).span
        noise = NoiseLevels(
            self.sensor_noise or sensor.noise or _SENSOR_NOISE * channel_of(sensor).span,
            _INPUT_NOISE * input_span if self.input_noise is None else self.input_noise,
            _DISTURBANCE_DRIFT * input_span if self.disturbance_drift is None else self.disturbance_drift,
        )
        start = 0.0 if self.initial is None else self.initial - sensor.nominal
        observer = kalman_filter(with_delay_states(model), noise, start, correction=self.correction)
        return observer, (*known, sensor.name)

    def _check_names(self, key: str, outputs: tuple[str, ...]) -> None:
        for field, names in (("estimates", self.estimates), ("sensor", [self.sensor] if self.sensor else [])):
            for name in names:
                if name not in outputs:
                    raise KeyProblem(f"{key}.{field}", f"the plant has no output {name}. {nearest(name, outputs)}")


def _has_effect(path: LinearModel) -> bool:
    """Return whether any chain of non-zero entries leads from a path's input to its output."""
    system = path.system
    reached = system.B[:, 0] != 0
    for _ in range(system.nstates):
        reached = reached | ((system.A != 0) @ reached)
    return bool(system.D.any() or system.C[0, reached].any())


def _reduced(observer: Observer, order: int, swings: list[float], late: list[int]) -> tuple[Observer, FloatArray]:
    """Reduce a filter, and bound what that does to each estimate. The `late` inputs get no feedthrough."""
    observer, gaps = reduce_observer(observer, order - len(late), swings)
    if not late:
        return observer, gaps
    # Reduction turns fast modes into feedthrough. Delaying it by a sample keeps the steady-state gains.
    system = observer.system
    feedthrough = system.D[:, late]
    A = linalg.block_diag(system.A, np.zeros((len(late), len(late))))
    B = np.vstack([system.B, np.eye(system.ninputs)[late]])
    C = np.hstack([system.C, feedthrough])
    D = system.D.copy()
    D[:, late] = 0.0
    delayed = Observer(control.ss(A, B, C, D, system.dt), np.pad(observer.initial, (0, len(late))))
    return delayed, gaps + 2 * np.abs(feedthrough) @ np.take(swings, late)
