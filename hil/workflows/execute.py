"""One run on one target: check everything, then start the device, run the loop and keep the record."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, field, replace
from typing import TextIO

import numpy as np

from firmware.kernel.program import Kernel
from hil.analysis.margins.estimate import fine_grid
from hil.analysis.margins.passive import observed_instability
from hil.analysis.verdict import check_requirements, wants_margins
from hil.bench.engine import Engine, Pace
from hil.bench.faults import LinkFaults
from hil.bench.field import LoopFailure
from hil.bench.margin_test import probe
from hil.bench.stimulus import Stimulus, scenario_stimulus
from hil.catalog.plants import Process
from hil.core.errors import InputError, KeyProblem
from hil.core.progress import Progress
from hil.core.record import Facts, Probe, Record
from hil.rigfile.base import duration_text
from hil.rigfile.load import blaming
from hil.rigfile.rig import Rig
from hil.rigfile.wiring import Wiring, device_map, wire
from hil.workflows.design import Design, design, process_of
from hil.workflows.model_margins import nominal_response
from hil.workflows.reference import compare
from targets.device import Device
from targets.devices.firmware import Timing
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError, TargetError
from targets.launch import MODEL, Options, check_name, keeps_time, launch
from targets.links.modbus.client import LinkSettings
from targets.links.modbus.wire import is_url

INTERRUPTED = "the run was interrupted"
_MAX_IMAGE_BYTES = 64_000_000
_LONGEST_TIMER_S = 4000


@dataclass(frozen=True)
class Plan:
    """A run that has been checked. Nothing has been sent yet."""

    rig: Rig
    process: Process
    wiring: Wiring
    law: Kernel | DeviceMap
    design: Design | None
    target: str
    seed: int
    speed: float | None
    options: Options = field(default_factory=Options)
    compared: bool = True
    """Whether each step is held to the integer reference."""
    playback: Stimulus | None = None
    """Played in place of the scenario, with no test after it."""


def plan(
    rig: Rig, target: str | None = None, seed: int = 0, speed: float | None = None, designed: Design | None = None
) -> Plan:
    """`designed` is firmware that was designed before, perhaps for another truth."""
    name, section = target or rig.target.device, rig.target
    if seed < 0 or (speed is not None and not 0 < speed < math.inf):
        raise InputError("the seed must be 0 or more, and the speed above 0")
    try:
        check_name(name)
    except SetupError as error:
        raise InputError(f"{'--target' if target else f'{rig.origin.source}: target.device'}: {error}") from error
    with blaming(rig.origin.source):
        law: Kernel | DeviceMap
        if section.registers and (is_url(name) or not rig.laws):
            if not is_url(name):
                raise KeyProblem("target.device", "a register map needs a device at rtu:PORT or tcp://HOST:PORT")
            process, designed = process_of(rig), None
            law, runs_free = device_map(rig, process), section.handshake is None
        else:
            process, designed = process_of(rig), designed or design(rig)
            law, runs_free = designed.kernel, section.clock == "device"
        wiring = wire(rig, process, [port.name for port in law.inputs], [port.name for port in law.outputs])
        check_requirements(rig, wiring)
        # A device on its own clock cannot be waited for.
        speed = speed or (1.0 if runs_free else None)
        options = _options(rig, name, law, speed)
    compared = designed is not None and name != MODEL and not runs_free
    return Plan(rig, process, wiring, law, designed, name, seed, speed, options, compared)


def _options(rig: Rig, name: str, law: Kernel | DeviceMap, speed: float | None) -> Options:
    section, image = rig.target, None
    for number, fault in enumerate(rig.fault):
        if name == MODEL and fault.kind.startswith("link-"):
            raise KeyProblem(f"fault.{number}.kind", "the model target has no link to fail")
        if fault.kind == "reset" and isinstance(law, DeviceMap) and law.reset is None:
            raise KeyProblem(
                f"fault.{number}.kind", "a reset needs target.reset, the register that restarts the device"
            )
    period_s = rig.sample_time / (speed or 1) if section.clock == "device" else 0.0
    if period_s and not 1e-6 <= period_s <= _LONGEST_TIMER_S:
        raise KeyProblem("target.clock", f"the device's timer runs from 1 us to {_LONGEST_TIMER_S} s")
    if (period_s or section.watchdog) and not keeps_time(name):
        raise KeyProblem(
            "target.clock" if period_s else "target.watchdog",
            f"the clock of {name} counts instructions, not seconds. Use {name.rpartition(':')[2]}, or a board",
        )
    if section.image is not None:
        path = rig.origin.folder / section.image
        try:
            with open(path, "rb") as file:
                image = file.read(_MAX_IMAGE_BYTES)
        except OSError as error:
            raise KeyProblem("target.image", f"cannot read {section.image}: {error.strerror}") from error
        if name == MODEL or is_url(name):
            raise KeyProblem("target.image", f"the target {name} cannot run an image file")
    link = LinkSettings(section.unit, section.timeout, section.retries, section.boot, section.max_registers)
    return Options(link, Timing(period_s, section.watchdog), image)


def execute(plan: Plan, trace: TextIO | None = None, progress: Progress | None = None) -> Record:
    """Raises `TargetError` if the device cannot be started. After that, every ending leaves a record."""
    rig, progress = plan.rig, progress or Progress()
    link, pace = LinkFaults(rig, plan.seed), Pace.of(rig, plan.speed)
    started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    with blaming(rig.origin.source):
        plant = plan.process.start()
    engine, found, failure, error, unsafe = None, None, "", "", ""
    try:
        with launch(plan.target, plan.law, replace(plan.options, wrap=link.wrap)) as (target, provenance):
            engine = Engine(rig, plan.wiring, plant, target, link, pace, plan.seed, trace, progress)
            try:
                with np.errstate(all="ignore"), blaming(rig.origin.source):
                    found = _run(plan, engine)
            finally:
                engine.recorder.flush()
                link.tick = lambda: -1
                counts = replace(target.counts)
                unsafe = _make_safe(rig, target)
    except SetupError as problem:
        raise InputError(f"{rig.origin.source}: target.image: {problem}") from problem
    except LoopFailure as problem:
        failure = str(problem)
    except (TargetError, KeyboardInterrupt) as problem:
        if engine is None:
            raise
        error = f"{str(problem) or INTERRUPTED}, at tick {engine.recorder.length}"
    assert engine is not None
    error = "; ".join(filter(None, (error, unsafe)))
    columns = engine.recorder.columns()
    if plan.compared and isinstance(plan.law, Kernel):
        columns |= compare(plan.law, columns, plan.wiring.actuator)
    sees_restarts = isinstance(plan.law, Kernel) or bool(plan.law.handshake and not plan.options.serving)
    ticks = min(engine.recorder.length, rig.ticks)
    timing = (rig.sample_time, ticks, plan.seed, plan.speed, pace.deadline_s)
    record = Record(
        Facts(plan.wiring, provenance, *timing, counts, started, sees_restarts, found, failure, error), columns
    )
    if found and found.multisine and rig.uncertainty:
        omega = fine_grid(found.multisine.period, rig.sample_time)[1:]
        return replace(record, nominal=nominal_response(rig, (plan.design or plan).process, omega))
    return record


def execute_whole(plan: Plan, progress: Progress | None = None) -> Record:
    """For one run of many, where Ctrl-C should end them all."""
    record = execute(plan, progress=progress)
    if record.facts.error.startswith(INTERRUPTED):
        raise KeyboardInterrupt
    return record


def _run(plan: Plan, engine: Engine) -> Probe | None:
    rig, stimulus = plan.rig, plan.playback or scenario_stimulus(plan.rig, plan.wiring, plan.seed)
    if plan.speed:
        took = duration_text(rig.scenario.duration / plan.speed)
        engine.progress.say(f"Running in real time at speed {plan.speed:g}: the scenario takes {took}.")
    engine.run(stimulus, "scenario", rig.ticks)
    if plan.wiring.actuator is None or plan.playback:
        return None
    if plan.speed and not wants_margins(rig):
        return observed_instability(rig, plan.wiring, engine.recorder.columns())
    return probe(engine, stimulus.held(), margins=wants_margins(rig))


def _make_safe(rig: Rig, target: Device) -> str:
    """Gives what went wrong, if anything."""
    if values := {name: signal.safe for name, signal in rig.signals.items() if signal.safe is not None}:
        try:
            target.make_safe(values)
        except TargetError as error:
            return f"the safe values could not be written: {error}"
    return ""
