"""From a rig file and a record to a verdict. Nothing else goes in, so any record can be judged again."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hil.analysis.margins import figures
from hil.analysis.margins.estimate import Measured
from hil.analysis.metrics import metric_names, trace_metrics
from hil.analysis.metrics.device import WHOLE_RUN
from hil.analysis.metrics.margins import measured_margins
from hil.core import record as rec
from hil.core.errors import KeyProblem, nearest
from hil.core.record import Record
from hil.core.result import Check, Result, Verdict
from hil.rigfile.base import duration_text
from hil.rigfile.rig import Requirement, Rig
from hil.rigfile.wiring import Wiring

_OVERRUN_SHARE, _BUSY_SHARE = 0.05, 0.7


def check_requirements(rig: Rig, wiring: Wiring) -> None:
    """Raise `KeyProblem` for a requirement that no run of this rig could judge."""
    if not rig.require:
        raise KeyProblem("require", "is missing. With no [[require]] there is nothing to pass")
    names = metric_names(rig, wiring)
    for number, requirement in enumerate(rig.require):
        if (metric := requirement.metric) not in names:
            raise KeyProblem(f"require.{number}.metric", f"this rig has no metric {metric}. {nearest(metric, names)}")
        if requirement.window and metric.startswith(WHOLE_RUN):
            raise KeyProblem(f"require.{number}.window", f"{metric} is of the whole run, and takes no window")
        if metric == figures.ROBUST and rig.uncertainty is None:
            raise KeyProblem("uncertainty", f"is missing, and {metric} needs its weight")


def wants_margins(rig: Rig) -> bool:
    return any(requirement.metric in figures.NAMES for requirement in rig.require)


def unmeasured(rig: Rig, cause: str) -> Result:
    """The result of a test that could not be done."""
    checks = tuple(replace(_blank(requirement), note="the test was not finished") for requirement in rig.require)
    return Result("error", checks, {check.metric: None for check in checks}, (cause,))


def judge(rig: Rig, record: Record) -> Result:
    facts, metrics = record.facts, trace_metrics(rig, record)
    margins = measured_margins(rig, record)
    uncertainty = {}
    if isinstance(margins, Measured):
        metrics, uncertainty = metrics | margins.figures, margins.uncertainty
    shown = {name: metrics.get(name) for name in metric_names(rig, facts.wiring)}
    if error := facts.error or _host_too_slow(record, metrics):
        return replace(unmeasured(rig, error), metrics=shown, trace=record.trace)

    checks = []
    for requirement in rig.require:
        window = requirement.window and slice(*map(rig.tick_at, requirement.window))
        value = (trace_metrics(rig, record, window) if window else metrics).get(requirement.metric)
        if value is None or math.isnan(value) or facts.failure:
            note = _why_missing(requirement.metric, record, margins)
            checks.append(replace(_blank(requirement), note=note))
        else:
            checks.append(_check(requirement, value, uncertainty.get(requirement.metric), metrics))

    failures = _failures(rig, record, metrics)
    failures += [str(check) for check in checks if check.verdict == "fail"]
    doubts = [str(check) for check in checks if check.verdict == "error"]
    if facts.probe and facts.probe.stability == "undecided" and not wants_margins(rig):
        doubts.append(f"stability was not established: {facts.probe.reason}")
    verdict: Verdict = "fail" if failures else "error" if doubts or not checks else "pass"
    notes = _notes(rig, record, metrics)
    return Result(verdict, tuple(checks), shown, (*failures, *doubts), notes, uncertainty, record.trace)


def _blank(requirement: Requirement) -> Check:
    window = " from {} to {}".format(*map(duration_text, requirement.window)) if requirement.window else ""
    return Check(requirement.id, requirement.text, requirement.metric, requirement.limit_text + window, "error")


def _check(requirement: Requirement, value: float, spread: float | None, metrics: dict[str, float]) -> Check:
    holds, note = requirement.holds(value), ""
    verdict: Verdict = "pass" if holds else "fail"
    if spread and any(requirement.holds(value + sign * spread) != holds for sign in (-1, 1)):
        verdict, note = "error", f"too close to call: the measurement is uncertain by {spread:.2g}"
    elif math.isinf(value):
        note = "it never settles" if requirement.metric.endswith("settling_s") else "it has no bound"
        note = "the nominal loop is unstable" if requirement.metric == figures.ROBUST else note
    elif requirement.metric == "latency.missed_deadlines" and not holds and value <= metrics.get("rig.overruns", 0):
        verdict, note = "error", "this computer stalled as often itself, so the device may not be to blame"
    return replace(_blank(requirement), verdict=verdict, value=value, uncertainty=spread, note=note)


def _failures(rig: Rig, record: Record, metrics: dict[str, float]) -> list[str]:
    """What fails a run, whether or not a requirement names it."""
    probe, failures = record.facts.probe, [record.facts.failure] if record.facts.failure else []
    if probe and probe.stability == "unstable":
        failures.append(f"the loop is unstable: {probe.reason}")
    if probe and probe.stability == "unresponsive" and wants_margins(rig):
        failures.append(probe.reason)
    if mismatches := metrics.get("firmware.mismatches"):
        first = int(record.columns[rec.MISMATCH].argmax())
        failures.append(f"the firmware differs from the integer reference in {mismatches:.0f} steps, from tick {first}")
    if metrics.get("firmware.restarts"):
        first = int(record.columns[rec.RESTART].argmax())
        failures.append(f"the device restarted by itself and lost its state, at tick {first}")
    return failures


def _host_too_slow(record: Record, metrics: dict[str, float]) -> str:
    if not record.facts.speed or not len(busy_s := record.columns[rec.BUSY]):
        return ""
    tick_s = record.facts.sample_time_s / record.facts.speed
    overruns = metrics["rig.overruns"]
    if overruns <= _OVERRUN_SHARE * len(busy_s) and busy_s.sum() <= _BUSY_SHARE * tick_s * np.count_nonzero(busy_s):
        return ""
    return (
        f"this computer could not keep up with a tick every {duration_text(tick_s)}: it began {overruns:.0f} of "
        f"{len(busy_s)} ticks over a tick late. That is no verdict on the device. Lower --speed"
    )


def _why_missing(metric: str, record: Record, margins: Measured | str) -> str:
    probe = record.facts.probe
    if record.facts.failure:
        return "the run ended early"
    if metric in figures.NAMES and isinstance(margins, str):
        return "an unstable loop has no margins" if probe and probe.stability == "unstable" else margins
    if metric == figures.ROBUST:
        return "it needs a linear design model, and a loop through one sensor"
    if metric.startswith(("tracking.", "estimation.")):
        return "the scenario has no step or change to measure it by"
    return f"it cannot be measured on {record.facts.target.name}" + (" in lockstep" * metric.startswith("rig."))


def _notes(rig: Rig, record: Record, metrics: dict[str, float]) -> tuple[str, ...]:
    facts, notes = record.facts, []
    if facts.wiring.actuator and not facts.failure and not wants_margins(rig):
        if facts.probe is None:
            notes.append("Nothing was injected, so stability was not tested. Require a margin to have it tested.")
        elif facts.probe.stability in ("saturated", "unresponsive"):
            notes.append(f"Stability was not established: {facts.probe.reason}.")
    if math.isfinite(delay_s := metrics.get(figures.DELAY, math.inf)) and "latency.max_ms" in metrics:
        lead = "Lockstep margins leave the link's latency out."
        lead = "Margins leave out any latency of less than a tick." if facts.speed else lead
        notes.append(
            f"{lead} The worst latency was "
            f"{duration_text(metrics['latency.max_ms'] / 1e3)}, beside a delay margin of {duration_text(delay_s)}."
        )
    waveforms = (rig.scenario.setpoint, rig.scenario.disturbance, *rig.scenario.inputs.values())
    if any(rig.tick_at(at) >= rig.ticks for waveform in waveforms if waveform for at, _ in waveform.steps):
        notes.append("The scenario ends before some of its steps, which were never taken.")
    if clamped := metrics.get("link.clamped"):
        notes.append(f"{clamped:.0f} values did not fit their registers, and were clamped.")
    return tuple(notes)
