"""`estimator.law = "kalman"`: a steady-state Kalman filter on the design model."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from firmware.blocks.station import Station
from firmware.design.kalman import NoiseLevels, Observer, kalman_filter, reduce_observer
from hil.catalog.controllers import Law, LawSection
from hil.catalog.controllers._estimates import write_observer
from hil.catalog.controllers._shared import channel, design_model
from hil.catalog.plants import Process
from hil.core.errors import KeyProblem, nearest
from hil.core.report_items import Exhibit, Table
from hil.rigfile.base import Count, Flag, Name, NotNegative, Number, Positive
from hil.rigfile.rig import Rig
from plant_sim.linear import sample, with_delay_states

_MAX_STATES = 200


class Settings(LawSection):
    role = "estimator"

    estimates: Annotated[list[Name], Field(min_length=1)]
    sensor_noise: Positive | None = None
    input_noise: NotNegative | None = None
    disturbance_drift: NotNegative | None = None
    initial: Number | None = None
    """The filter starts from the steady state in which the measured output has this value."""
    correction: Flag = True
    order: Annotated[Count, Field(ge=1)] | None = None
    """The most states that the firmware keeps."""

    def design(self, rig: Rig, process: Process) -> Law:
        observer, read = self.full_filter(rig, process)
        inputs, estimates = ([channel(rig, name) for name in names] for names in (read, self.estimates))
        rows = [
            ("Law", "steady-state Kalman filter" + ("" if self.correction else ", correction off")),
            ("States as designed", str(observer.system.nstates)),
            ("Slowest pole", f"{abs(observer.system.poles()).max():.4f} a sample"),
        ]
        if self.order is not None and self.order < observer.system.nstates:
            observer, gaps = reduce_observer(observer, self.order, [entry.swing for entry in inputs])
            rows.append(("States after reduction", str(observer.system.nstates)))
            for estimate, gap in zip(estimates, gaps, strict=True):
                rows.append((f"The most that this can move {estimate.name}", f"{gap:.2g} {estimate.unit}"))

        def write(station: Station) -> None:
            write_observer(station, observer, inputs, estimates)

        table: Exhibit = Table("Estimator", tuple(rows))
        return Law(write, sensors=() if rig.controller else read[:1], exhibits=lambda: [table])

    def full_filter(self, rig: Rig, process: Process) -> tuple[Observer, tuple[str, ...]]:
        """(the filter before any reduction, the signals that it reads)."""
        model = design_model(process, "estimator.law")
        for name in self.estimates:
            if name not in model.outputs:
                raise KeyProblem(
                    "estimator.estimates", f"the plant has no output {name}. {nearest(name, model.outputs)}"
                )
        measured = model.outputs[0]
        known = [model.inputs[0], *(name for name in model.inputs[1:] if name in process.sensors)]
        model = sample(model.pick([measured, *self.estimates], known), rig.sample_time)
        if (states := model.system.nstates + round(sum(model.delays_s) / rig.sample_time)) > _MAX_STATES:
            raise KeyProblem(
                "estimator", f"with its dead time the model has {states} states. The limit is {_MAX_STATES}"
            )
        sensor, span = rig.signal(measured), rig.signal(known[0]).span
        noise = NoiseLevels(
            self.sensor_noise or sensor.noise or 1e-3 * sensor.span,
            2.5e-3 * span if self.input_noise is None else self.input_noise,
            2.5e-4 * span if self.disturbance_drift is None else self.disturbance_drift,
        )
        start = 0.0 if self.initial is None else self.initial - sensor.rest
        observer = kalman_filter(with_delay_states(model), noise, start, correction=self.correction)
        return observer, (*known, measured)
