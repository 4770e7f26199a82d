"""From a rig file to a kernel."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np

from firmware.blocks.station import HOLD, HOLDING, Station
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.program import Kernel
from firmware.kernel.roundoff import roundoff_bounds
from hil.catalog.controllers import ESTIMATE, Law
from hil.catalog.controllers._shared import channel, loop_signals, setpoint_channel
from hil.catalog.plants import Process
from hil.core.errors import KeyProblem, nearest
from hil.rigfile.load import blaming
from hil.rigfile.rig import SETPOINT, Rig

_WORST_ROUNDOFF = 0.01
"""Of an output's range."""
_RESERVED = (SETPOINT, HOLD, HOLDING, "time_s", "disturbance")


@dataclass(frozen=True)
class Design:
    process: Process
    laws: tuple[Law, ...]
    kernel: Kernel
    roundoff: dict[str, float] | None
    """A bound for each output of a linear law, for ever. Infinite behind an integrator."""

    @property
    def feedback(self) -> control.StateSpace | None:
        return next((law.feedback for law in self.laws if law.feedback is not None), None)


def is_reserved(name: str) -> bool:
    """Whether the rig keeps this name for a signal of its own."""
    return name in _RESERVED or name.endswith((ESTIMATE, "_measured"))


def process_of(rig: Rig) -> Process:
    """The rig's plant, with its names checked against the file's."""
    with blaming(rig.origin.source):
        process = rig.plant.process(rig)
        names = [*process.inputs, *process.outputs]
        for name in names:
            if is_reserved(name) or names.count(name) > 1:
                raise KeyProblem("plant", f"the signal name {name} is taken. Choose another")
        for name in rig.signals:
            if name not in (known := [*names, *process.profiles, SETPOINT]):
                raise KeyProblem(f"signals.{name}", f"the plant has no such signal. {nearest(name, known)}")
    return process


def design(rig: Rig) -> Design:
    process = process_of(rig)
    with blaming(rig.origin.source), np.errstate(all="ignore"):
        if not rig.laws:
            raise KeyProblem(
                "controller", "is missing. With no [controller] or [estimator] there is no firmware to design"
            )
        try:
            laws = tuple(section.design(rig, process) for section in rig.laws)
            kernel = write_kernel(rig, process, laws)
        except np.linalg.LinAlgError as error:
            raise DesignError(f"the design is numerically singular ({error}). Check the model and the law") from error
        return Design(process, laws, kernel, _checked_roundoff(rig, kernel))


def write_kernel(rig: Rig, process: Process, laws: tuple[Law, ...]) -> Kernel:
    sensors = dict.fromkeys([*process.sensors, *(name for law in laws for name in law.sensors)])
    setpoint = setpoint_channel(rig, loop_signals(process)[1]) if rig.controller else None
    builder = KernelBuilder(rig.name)
    station = Station(builder, [channel(rig, name) for name in sensors], setpoint)
    for law in laws:
        law.write(station)
    return builder.build()


def _checked_roundoff(rig: Rig, kernel: Kernel) -> dict[str, float] | None:
    bounds = roundoff_bounds(kernel)
    for name, bound in (bounds or {}).items():
        signal = rig.signals.get(name.removesuffix(ESTIMATE))
        if signal and _WORST_ROUNDOFF * signal.span < bound < np.inf:
            raise DesignError(
                f"{name}: does not fit in fixed point. Its round-off could reach {bound:.3g}, over "
                f"{_WORST_ROUNDOFF:.0%} of its range. Lower the gains or the order, or narrow the input ranges"
            )
    return bounds
