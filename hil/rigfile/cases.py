"""A case's stimuli, faults and requirements, checked against the rig that they are for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from hil.analysis.checks import check_requirements
from hil.core.case import Case, Fault, FaultKind, Noise, Sine, Waveform
from hil.core.errors import KeyProblem, nearest
from hil.core.requirements import Always, Baseline, MetricLimit, Requirement, Response
from hil.core.rig import Rig
from hil.core.signals import DISTURBANCE, SETPOINT, Source
from hil.rigfile.expressions import parse_condition, signal_value
from hil.rigfile.schema.faults import FaultSection
from hil.rigfile.schema.requirements import (
    AlwaysSection,
    BaselineSection,
    MetricLimitSection,
    RequirementSection,
    ResponseSection,
)
from hil.rigfile.schema.scenario import WaveformSection
from hil.rigfile.schema.signals import code_of
from hil.rigfile.setup import CaseSetup

_Entry = TypeVar("_Entry")


def make_case(setup: CaseSetup, rig: Rig, *, needs_requirements: bool = True) -> Case:
    """Make a case. The file's top-level faults and requirements come before its own."""
    faults = _with_keys(setup, "fault", setup.schema.fault, setup.section.fault)
    requirements = _with_keys(setup, "require", setup.schema.require, setup.section.require)
    case = Case(
        name=setup.name,
        duration_s=setup.duration_s,
        sample_time_s=rig.sample_time_s,
        stimuli={name: _waveform(rig, name, key, section) for name, (key, section) in setup.waveforms.items()},
        faults=tuple(_fault(rig, key, section) for key, section in faults),
        requirements=tuple(_requirement(rig, key, section) for key, section in requirements),
    )
    _check_times(case)
    _check_ids(case.requirements)
    if case.requirements or needs_requirements:
        check_requirements(rig, case)
    return case


def _with_keys(setup: CaseSetup, key: str, shared: list[_Entry], own: list[_Entry]) -> Iterator[tuple[str, _Entry]]:
    for prefix, entries in ((key, shared), (f"cases.{setup.name}.{key}", own)):
        for position, entry in enumerate(entries):
            yield f"{prefix}.{position}", entry


def _waveform(rig: Rig, name: str, key: str, section: WaveformSection) -> Waveform:
    _check_drivable(rig, name, key)
    signal = rig.signals[name]
    if not signal.is_analogue and (section.ramps or section.sine or section.noise):
        raise KeyProblem(key, f"{name} is a flag or an enumeration, which takes only steps")
    sine = section.sine
    noise = section.noise
    return Waveform(
        steps=tuple((time_s, code_of(level, signal.type, key)) for time_s, level in section.steps),
        ramps=tuple(section.ramps),
        sine=Sine(sine.amplitude, sine.period, sine.phase_deg) if sine else None,
        noise=Noise(noise.sigma, noise.hold, noise.correlation) if noise else None,
    )


def drivable_signals(rig: Rig) -> list[str]:
    """List the test signals that the plant or the device reads."""
    return [signal for signal in rig.test_signals if signal in (*rig.plant_inputs, *rig.device_inputs, DISTURBANCE)]


def _check_drivable(rig: Rig, name: str, key: str) -> None:
    drivable = drivable_signals(rig)
    if name in drivable:
        return
    if name in rig.signals and rig.signals[name].source is not Source.TEST:
        writer = rig.signals[name].source
        cause = f"{name} would have two writers, since the {writer} writes it. {nearest(name, drivable)}"
    elif name == SETPOINT and not drivable:
        cause = "the device takes no set point. Map `setpoint`, or give a [controller]"
    elif name == SETPOINT:
        cause = f"the device takes no set point of that name. Map `setpoint`, or drive one of {', '.join(drivable)}"
    elif name == DISTURBANCE:
        cause = "this plant has no input for a disturbance to act on"
    elif name in rig.signals:
        cause = f"nothing reads {name}. Map it in [target.registers]"
    else:
        cause = f"is no test signal, and no free input of the plant. {nearest(name, drivable)}"
    raise KeyProblem(key, cause)


def _fault(rig: Rig, key: str, section: FaultSection) -> Fault:
    if section.signal:
        fitting = signals_open_to(rig, section.kind)
        if section.signal not in fitting:
            cause = f"a {section.kind} fault cannot act on {section.signal}. {nearest(section.signal, fitting)}"
            raise KeyProblem(f"{key}.signal", cause)
    return Fault(
        kind=section.kind,
        at_s=section.at,
        duration_s=section.duration,
        signal=section.signal,
        value=section.value,
        per_s=section.per,
        delay_s=section.delay,
        probability=section.probability,
        key=key,
    )


def signals_open_to(rig: Rig, kind: FaultKind) -> list[str]:
    """List the signals that a kind of fault can strike."""
    if kind is FaultKind.STUCK:
        return [*rig.sensors, *rig.actuators]
    candidates = rig.actuators if kind is FaultKind.RATE_LIMIT else rig.sensors
    return [name for name in candidates if rig.signals[name].is_analogue]


def _requirement(rig: Rig, key: str, section: RequirementSection) -> Requirement:
    shared: dict[str, Any] = {"id": section.id, "text": section.text, "window_s": section.window, "key": key}
    match section:
        case MetricLimitSection():
            limits = section.model_dump(include={"min", "max", "above", "below"})
            return MetricLimit(metric=section.metric, **limits, **shared)
        case AlwaysSection():
            return Always(condition=parse_condition(rig, f"{key}.always", section.always), **shared)
        case ResponseSection():
            when = parse_condition(rig, f"{key}.when", section.when)
            then = parse_condition(rig, f"{key}.then", section.then)
            return Response(when=when, then=then, within_s=section.within, for_s=section.lasting, **shared)
        case BaselineSection():
            signal = signal_value(rig, f"{key}.signal", section.signal)
            baseline = Baseline(signal=signal, path=section.baseline, tolerance=section.tolerance, **shared)
            return replace(baseline, time_tolerance_s=section.time_tolerance)
    raise TypeError(f"{type(section).__name__} is no kind of requirement")


def _check_times(case: Case) -> None:
    of_case = f" in the case {case.name}" if case.name else ""
    for fault in case.faults:
        if case.tick_at(fault.at_s) >= case.ticks:
            raise KeyProblem(f"{fault.key}.at", f"is after the scenario's last tick{of_case}, so it would never happen")
    for requirement in case.requirements:
        window = case.window_ticks(requirement)
        if not window.start + 2 <= window.stop <= case.ticks:
            cause = f"must cover two or more ticks, all within the scenario{of_case}"
            raise KeyProblem(f"{requirement.key}.window", cause)


def _check_ids(requirements: Sequence[Requirement]) -> None:
    seen = set()
    for requirement in requirements:
        if requirement.id in seen:
            raise KeyProblem(f"{requirement.key}.id", f"{requirement.id!r} is used twice. Give each its own id")
        seen.add(requirement.id)
