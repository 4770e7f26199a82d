"""Running one case: its scenario, and then the stability and margin tests at each operating point."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from hil.bench.experimenter import Experimenter, NoSteadyState
from hil.bench.limit_test import run_limit_tests
from hil.bench.margin_test import run_margin_test
from hil.bench.output_range import ticks_out_of_range
from hil.bench.plant_io import FatalFailure, PlantFactory
from hil.bench.step_test import run_step_tests
from hil.bench.stimulus import scenario_stimulus
from hil.bench.tick_loop import RunSettings, TickLoop
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.record import INTERRUPTED, Event, EventKind, Record, Segment, Stage
from hil.core.rig import Rig
from plant_sim.plant import SimulationError
from targets.device import Device
from targets.errors import FirmwareCrash, TargetError


def run_case(rig: Rig, case: Case, start_plant: PlantFactory, device: Device, settings: RunSettings) -> Record:
    """Run a case on a fresh plant. However it ends, the device is left safe and there is a record."""
    endings = []
    with closing(settings.plant_io(rig, case, start_plant, settings.seed)) as plant_io:
        loop = TickLoop(rig, case, plant_io, device, settings)
        try:
            with np.errstate(all="ignore"):
                _run(loop)
        except FatalFailure as failure:
            endings.append(Event(failure.kind, loop.tick, str(failure)))
        except (TargetError, SimulationError, KeyboardInterrupt) as error:
            endings.append(Event(EventKind.ABORTED, loop.tick, f"{str(error) or INTERRUPTED}, at tick {loop.tick}"))
        finally:
            settings.link_faults.stop()
            record = loop.record()
            endings += _make_safe(rig, device, loop.tick)
    link = replace(record.link, out_of_range=ticks_out_of_range(rig, record))
    return replace(record, link=link, events=(*record.events, *endings))


def _run(loop: TickLoop) -> None:
    rig = loop.rig
    case = loop.case
    speed = loop.settings.speed
    scenario = scenario_stimulus(rig, case, loop.settings.seed)
    if speed:
        wall_time = duration_text(case.duration_s / speed)
        loop.settings.progress.say(f"Running in real time at speed {speed:g}: the scenario takes {wall_time}.")
    loop.begin(Segment(stage=Stage.SCENARIO))
    loop.play(scenario)

    # In real time the tests take hours, so they run only where a requirement needs them.
    is_asked_for = case.requires("margins.") or case.requires("stability.")
    if not (rig.actuators and case.tests_stability and (is_asked_for or not speed)):
        return
    operating_ticks = dict.fromkeys([case.ticks - 1, *map(case.tick_at, rig.margins.operating_times_s)])
    for tick in operating_ticks:
        try:
            _test_operating_point(Experimenter(loop, tick, scenario.levels_at(tick)))
        except NoSteadyState:
            return


def _test_operating_point(experimenter: Experimenter) -> None:
    wants_margins = experimenter.case.requires("margins.")
    if wants_margins:
        longest = experimenter.wall_time_text(experimenter.ticks_left)
        experimenter.say(f"Finding how fast the loop settles. With the margins this takes {longest} at most.")
    experimenter.settle(Stage.STEADY_STATE)
    run_step_tests(experimenter)
    if wants_margins:
        run_margin_test(experimenter)
    run_limit_tests(experimenter)


def _make_safe(rig: Rig, device: Device, tick: int) -> list[Event]:
    """Leave the device with the rig's safe values. Return what went wrong, if anything."""
    if values := {name: signal.safe for name, signal in rig.signals.items() if signal.safe is not None}:
        try:
            device.make_safe(values)
        except FirmwareCrash as crash:
            return [Event(EventKind.CRASH, tick, f"{crash}, as the safe values were written")]
        except TargetError as error:
            return [Event(EventKind.ABORTED, tick, f"the safe values could not be written: {error}")]
    return []
