"""What several laws need of a rig."""

from __future__ import annotations

import control
import numpy as np

from firmware.blocks.linear import Deviation, linear_controller
from firmware.blocks.station import Channel, Station
from hil.catalog.controllers import Law, LawSection
from hil.catalog.plants import Process
from hil.core.errors import KeyProblem
from hil.core.report_items import Exhibit, Table
from hil.rigfile.base import Flag
from hil.rigfile.rig import SETPOINT, Rig
from plant_sim.linear import LinearModel


def channel(rig: Rig, name: str) -> Channel:
    signal = rig.signal(name)
    return Channel(name, *signal.range, signal.rest, signal.unit, signal.safe)


def setpoint_channel(rig: Rig, controlled: str) -> Channel:
    """The set point shares the controlled output's operating point, and by default its range."""
    signal, output = rig.signals.get(SETPOINT, rig.signal(controlled)), rig.signal(controlled)
    return Channel(SETPOINT, *signal.range, output.rest, signal.unit, signal.safe)


def loop_signals(process: Process) -> tuple[str, str]:
    """(actuator, controlled output)."""
    if process.actuator is None or process.controlled is None:
        raise KeyProblem("controller", "this plant has no actuator to drive")
    return process.actuator, process.controlled


def design_model(process: Process, key: str) -> LinearModel:
    if process.design_model is None:
        raise KeyProblem(key, "this law is designed on a linear model, and this plant has none")
    return process.design_model


def discretised(system: control.StateSpace, sample_time_s: float) -> control.StateSpace:
    """By Tustin's rule, unless it is discrete already."""
    if system.isdtime(strict=True) or not system.nstates:
        return control.ss(system.A, system.B, system.C, system.D, sample_time_s)
    if np.isclose(system.poles() * sample_time_s, 2).any():
        raise KeyProblem("controller", "Tustin's rule cannot map a pole at 2 / sample_time")
    return system.sample(sample_time_s, method="tustin")


class LinearControllerSection(LawSection):
    bumpless_start: Flag = False
    """Whether the first step sends the actuator's nominal value, whatever the error."""

    def linear_law(self, rig: Rig, process: Process, system: control.StateSpace, *rows: tuple[str, str]) -> Law:
        """`system` is discrete. Its input is the error, or else it has two: the error and the set point."""
        actuator, controlled = loop_signals(process)
        output, setpoint = channel(rig, controlled), setpoint_channel(rig, controlled)

        def write(station: Station) -> None:
            wanted, measured = station.values[SETPOINT], station.values[controlled]
            reach = output.swing + setpoint.swing
            inputs = [Deviation(station.kernel.let("error", wanted - measured, reach), reach)]
            inputs += [Deviation.of(station, setpoint)] * (system.ninputs - 1)
            linear_controller(station, system, inputs, channel(rig, actuator), bumpless_start=self.bumpless_start)

        table: Exhibit = Table("Controller", (("Law", self.law), *rows, ("States", str(system.nstates))))
        return Law(write, feedback=system[0, 0], exhibits=lambda: [table])
