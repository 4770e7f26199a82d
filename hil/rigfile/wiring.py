"""Wiring a case's plant to a device, which gives the `Rig`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from firmware.blocks.channel import CONTROLLER_STATUS, ControllerStatus
from hil.core.durations import first_tick_at
from hil.core.errors import KeyProblem
from hil.core.rig import Estimate, MarginOptions, Rig
from hil.core.signals import DISTURBANCE, ESTIMATE, SETPOINT, Enumeration, GainAndDelay, Loop, Real, Signal, Source
from hil.rigfile.schema.rig import MAX_TICKS
from hil.rigfile.schema.signals import GainAndDelaySection
from hil.rigfile.setup import CaseSetup

# By default the tests after the scenario may take this many ticks for each actuator, up to a total.
_TICKS_PER_ACTUATOR = 300_000
_MOST_DEFAULT_TICKS = 2_000_000

# A long scenario tells of a slow plant, whose tests may take this many times as long.
_SCENARIO_LENGTHS = 4

_STATUS_TYPE = Enumeration({status.name.lower(): status.value for status in ControllerStatus})


def wire(setup: CaseSetup, device_inputs: Sequence[str], device_outputs: Sequence[str]) -> Rig:
    """Wire the plant to a device with these inputs and outputs. Raise `KeyProblem` where the file does not fit it."""
    schema = setup.schema
    ports = setup.ports
    estimated = tuple(name for name in ports.outputs if name + ESTIMATE in device_outputs)
    written = [name for name in device_outputs if name not in {output + ESTIMATE for output in estimated}]
    loops = _visible_loops(setup, device_inputs, written)
    signals = _signals(setup, device_inputs, written)
    actuators = [name for name in ports.inputs if name in written]
    rig = Rig(
        name=schema.name,
        description=schema.description,
        sha256=setup.sha256,
        sample_time_s=schema.sample_time,
        signals=signals,
        loops=loops,
        plant_inputs=ports.inputs,
        plant_outputs=ports.outputs,
        device_inputs=tuple(device_inputs),
        status_outputs=tuple(name for name in written if name not in setup.signals),
        estimated=estimated,
        estimates=_estimates(setup, estimated),
        disturbed_input=ports.actuator or next(iter(ports.inputs), None),
        path_changes=_path_changes(setup, loops, actuators),
        margins=_margin_options(setup, len(actuators)),
        uncertainty_weight=schema.uncertainty.response if schema.uncertainty else None,
        extra_metrics=setup.firmware_spec.extra_metrics(),
    )
    _check_ranges(rig)
    return rig


def _visible_loops(setup: CaseSetup, sent: Sequence[str], written: Sequence[str]) -> tuple[Loop, ...]:
    """A set point or an output that does not cross the link stays inside the device."""
    if not set(setup.ports.inputs).intersection(written) and not setup.schema.loops:
        return ()
    loops = []
    for loop in setup.loops:
        setpoint = loop.setpoint if loop.setpoint in (*sent, *written) else None
        loops.append(replace(loop, setpoint=setpoint, output=loop.output if loop.output in written else None))
    return tuple(loops)


def _signals(setup: CaseSetup, sent: Sequence[str], written: Sequence[str]) -> dict[str, Signal]:
    hidden = {name for loop in setup.loops for name in (loop.setpoint, loop.output)} | {SETPOINT, *setup.ports.profiles}
    hidden -= {*sent, *written, *setup.ports.inputs, *setup.ports.outputs}
    signals = {name: signal for name, signal in setup.signals.items() if name not in hidden}
    for name, signal in signals.items():
        if signal.source is Source.DEVICE and name not in written:
            remedy = 'Map it in [target.registers], make it a loop\'s output, or give source = "test"'
            raise KeyProblem(f"signals.{name}.source", f"nothing writes {name}: the device does not send it. {remedy}")
    for name in written:
        kind = _STATUS_TYPE if name.endswith(CONTROLLER_STATUS) else Real()
        signals[name] = replace(signals.get(name, Signal(name, kind, Source.DEVICE)), source=Source.DEVICE)
    if SETPOINT in sent:
        signals.setdefault(SETPOINT, Signal(SETPOINT, Real(), Source.TEST))
    if DISTURBANCE in setup.waveforms and setup.ports.inputs:
        unit = signals[setup.ports.actuator or setup.ports.inputs[0]].unit
        signals[DISTURBANCE] = Signal(DISTURBANCE, Real(), Source.TEST, unit=unit)
    return signals


def _estimates(setup: CaseSetup, estimated: Sequence[str]) -> dict[str, Estimate]:
    """A profile all of whose points are estimated is judged as one."""
    groups = {name: parts for name, parts in setup.ports.profiles.items() if set(parts) <= set(estimated)}
    in_profiles = {part for parts in groups.values() for part in parts}
    groups |= {name: (name,) for name in estimated if name not in in_profiles}
    return {
        name: Estimate(parts, setup.signals.get(name, Signal(name, Real(), Source.PLANT)))
        for name, parts in groups.items()
    }


def _path_changes(setup: CaseSetup, loops: Sequence[Loop], actuators: Sequence[str]) -> dict[str, GainAndDelay]:
    """A loop's gain and delay act at its actuator or, where its output is inside the device, at its sensor."""
    schema = setup.schema
    places: list[tuple[str, GainAndDelaySection]] = []
    if schema.loop.changes_anything:
        if not setup.ports.inputs:
            raise KeyProblem("loop", "this plant has no input for a gain or a delay to act on")
        places += [(name, schema.loop) for name in actuators or [setup.ports.actuator or setup.ports.inputs[0]]]
    for loop in loops:
        if not (loop.name and schema.loops[loop.name].changes_anything):
            continue
        if loop.on_estimate and loop.output not in actuators:
            cause = "has neither a sensor nor an actuator of its own, for a gain or a delay to act on. Use [loop]"
            raise KeyProblem(f"loops.{loop.name}", cause)
        place = loop.output if loop.output and loop.output in actuators else loop.process_value
        places.append((place, schema.loops[loop.name]))
    changes: dict[str, GainAndDelay] = {}
    for name, section in places:
        before = changes.get(name, GainAndDelay())
        changes[name] = GainAndDelay(before.gain * section.gain, before.delay_s + section.delay)
    return changes


def _margin_options(setup: CaseSetup, actuator_count: int) -> MarginOptions:
    section = setup.schema.margins
    sample_time_s = setup.schema.sample_time
    for position, time_s in enumerate(section.at):
        if first_tick_at(time_s, sample_time_s) >= first_tick_at(setup.duration_s, sample_time_s):
            raise KeyProblem(f"margins.at.{position}", "is after the scenario's last tick. Give a time within it")
    scenario_ticks = first_tick_at(setup.duration_s, sample_time_s)
    default_ticks = min(_TICKS_PER_ACTUATOR * max(actuator_count, 1), _MOST_DEFAULT_TICKS)
    default_ticks = min(max(default_ticks, _SCENARIO_LENGTHS * scenario_ticks), MAX_TICKS)
    return MarginOptions(section.max_ticks or default_ticks, section.amplitude, tuple(section.at))


def _check_ranges(rig: Rig) -> None:
    in_loops = [name for loop in rig.loops for name in (loop.process_value, loop.output) if name]
    for name in (*rig.sensors, *rig.actuators, *in_loops):
        if not rig.signals[name].has_range:
            raise KeyProblem(f"signals.{name}", f"is missing. Give its range: {name} = {{ range = [LOW, HIGH] }}")
