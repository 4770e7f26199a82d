"""`controller.law = "constant"`: the actuator stays at its nominal value. It is the case to beat."""

from __future__ import annotations

from firmware.blocks.station import Station
from hil.catalog.controllers import Law, LawSection
from hil.catalog.controllers._shared import channel, loop_signals
from hil.catalog.plants import Process
from hil.rigfile.rig import Rig


class Settings(LawSection):
    def design(self, rig: Rig, process: Process) -> Law:
        actuator = channel(rig, loop_signals(process)[0])

        def write(station: Station) -> None:
            demand = station.kernel.let("demand", actuator.nominal, actuator.peak)
            station.drive(actuator, demand, bumpless_start=False)

        return Law(write)
