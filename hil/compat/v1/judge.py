"""From a rig file and a record to a verdict. Nothing else goes in."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hil.compat.v1.durations import duration_text
from hil.compat.v1.metrics import margins, metric_names, trace_metrics
from hil.compat.v1.metrics.margin_estimate import Measured, measured_margins
from hil.compat.v1.record import BUSY, MISMATCH, RESTART, Record
from hil.compat.v1.result import Check, Result, Verdict
from hil.compat.v1.rig import Requirement, Rig

# A real-time run has no verdict if the rig began more than this fraction of its ticks over a tick late...
MOST_OVERRUNS = 0.05
# ...or was itself busy for more than this fraction of the time.
MOST_BUSY = 0.7


def unmeasured(rig: Rig, cause: str) -> Result:
    """Give the result of a test that could not be done."""
    checks = tuple(_without_verdict(requirement, "the test was not finished") for requirement in rig.require)
    return Result("error", checks, {check.metric: None for check in checks}, (cause,))


def judge(rig: Rig, record: Record) -> Result:
    """Measure every metric of a record, and hold it to the rig's requirements."""
    facts = record.facts
    metrics = trace_metrics(rig, record)
    uncertainty = {}
    measured = measured_margins(rig, record)
    if isinstance(measured, Measured):
        metrics |= measured.values
        uncertainty = measured.uncertainty
    shown = {name: metrics.get(name) for name in metric_names(rig, facts.wiring)}
    if error := facts.error or _computer_too_slow(record, metrics):
        return replace(unmeasured(rig, error), metrics=shown)

    checks = []
    for requirement in rig.require:
        in_window = trace_metrics(rig, record, rig.window_ticks(requirement)) if requirement.window else metrics
        value = in_window.get(requirement.metric)
        if value is None or math.isnan(value) or facts.failure:
            checks.append(_without_verdict(requirement, _why_missing(requirement.metric, record, measured)))
        else:
            checks.append(_check(requirement, value, uncertainty.get(requirement.metric), metrics))

    failures = _failures(rig, record, metrics)
    failures += [str(check) for check in checks if check.verdict == "fail"]
    doubts = [str(check) for check in checks if check.verdict == "error"]
    if facts.probe and facts.probe.stability == "undecided" and not _requires_margins(rig):
        doubts.append(f"stability was not established: {facts.probe.reason}")
    verdict: Verdict = "pass"
    if failures:
        verdict = "fail"
    elif doubts or not checks:
        verdict = "error"
    return Result(
        verdict=verdict,
        requirements=tuple(checks),
        metrics=shown,
        problems=(*failures, *doubts),
        notes=_notes(rig, record, metrics),
        uncertainty=uncertainty,
    )


def _requires_margins(rig: Rig) -> bool:
    return any(requirement.metric in margins.NAMES for requirement in rig.require)


def _without_verdict(requirement: Requirement, note: str) -> Check:
    limit = requirement.limit_text
    if requirement.window:
        start_s, end_s = requirement.window
        limit += f" from {duration_text(start_s)} to {duration_text(end_s)}"
    return Check(requirement.id, requirement.text, requirement.metric, limit, "error", note=note)


def _check(requirement: Requirement, value: float, uncertainty: float | None, metrics: dict[str, float]) -> Check:
    holds = requirement.holds(value)
    verdict: Verdict = "pass" if holds else "fail"
    note = ""
    if uncertainty and any(requirement.holds(value + sign * uncertainty) != holds for sign in (-1, 1)):
        verdict = "error"
        note = f"too close to call: the measurement is uncertain by {uncertainty:.2g}"
    elif math.isinf(value):
        note = _why_infinite(requirement.metric)
    elif requirement.metric == "latency.missed_deadlines" and not holds and value <= metrics.get("rig.overruns", 0):
        verdict = "error"
        note = "this computer stalled as often itself, so the device may not be to blame"
    return replace(_without_verdict(requirement, note), verdict=verdict, value=value, uncertainty=uncertainty)


def _failures(rig: Rig, record: Record, metrics: dict[str, float]) -> list[str]:
    """List what fails a run, whether or not a requirement names it."""
    probe = record.facts.probe
    failures = [record.facts.failure] if record.facts.failure else []
    if probe and probe.stability == "unstable":
        failures.append(f"the loop is unstable: {probe.reason}")
    if probe and probe.stability == "unresponsive" and _requires_margins(rig):
        failures.append(probe.reason)
    if mismatches := metrics.get("firmware.mismatches"):
        first = int(record.columns[MISMATCH].argmax())
        failures.append(f"the firmware differs from the integer reference in {mismatches:.0f} steps, from tick {first}")
    if metrics.get("firmware.restarts"):
        first = int(record.columns[RESTART].argmax())
        failures.append(f"the device restarted by itself and lost its state, at tick {first}")
    return failures


def _computer_too_slow(record: Record, metrics: dict[str, float]) -> str:
    """Say so if the rig could not keep up with real time. Otherwise give no text."""
    if not record.facts.speed or not len(record.columns[BUSY]):
        return ""
    busy_s = record.columns[BUSY]
    tick_s = record.facts.sample_time_s / record.facts.speed
    overruns = metrics["rig.overruns"]
    if overruns <= MOST_OVERRUNS * len(busy_s) and busy_s.sum() <= MOST_BUSY * tick_s * np.count_nonzero(busy_s):
        return ""
    return (
        f"this computer could not keep up with a tick every {duration_text(tick_s)}: it began {overruns:.0f} of "
        f"{len(busy_s)} ticks over a tick late. That is no verdict on the device. Lower --speed"
    )


def _why_infinite(metric: str) -> str:
    if metric == margins.ROBUST:
        return "the nominal loop is unstable"
    return "it never settles" if metric.endswith("settling_s") else "it has no bound"


def _why_missing(metric: str, record: Record, measured: Measured | str) -> str:
    probe = record.facts.probe
    if record.facts.failure:
        return "the run ended early"
    if metric in margins.NAMES and isinstance(measured, str):
        return "an unstable loop has no margins" if probe and probe.stability == "unstable" else measured
    if metric == margins.ROBUST:
        return "it needs a linear design model, and a loop through one sensor"
    if metric.startswith(("tracking.", "estimation.")):
        return "the scenario has no step or change to measure it by"
    if metric.startswith("rig."):
        return f"it cannot be measured on {record.facts.target.name} in lockstep"
    return f"it cannot be measured on {record.facts.target.name}"


def _notes(rig: Rig, record: Record, metrics: dict[str, float]) -> tuple[str, ...]:
    facts = record.facts
    notes = []
    if facts.wiring.actuator and not facts.failure and not _requires_margins(rig):
        if facts.probe is None:
            notes.append("Nothing was injected, so stability was not tested. Require a margin to have it tested.")
        elif facts.probe.stability in ("saturated", "unresponsive"):
            notes.append(f"Stability was not established: {facts.probe.reason}.")
    delay_margin_s = metrics.get(margins.DELAY, math.inf)
    if math.isfinite(delay_margin_s) and "latency.max_ms" in metrics:
        if facts.speed:
            lead = "Margins leave out any latency of less than a tick."
        else:
            lead = "Lockstep margins leave the link's latency out."
        latency = duration_text(metrics["latency.max_ms"] / 1e3)
        delay_margin = duration_text(delay_margin_s)
        notes.append(f"{lead} The worst latency was {latency}, beside a delay margin of {delay_margin}.")
    waveforms = (rig.scenario.setpoint, rig.scenario.disturbance, *rig.scenario.inputs.values())
    if any(rig.tick_at(time_s) >= rig.ticks for waveform in waveforms for time_s, _ in waveform.steps):
        notes.append("The scenario ends before some of its steps, which were never taken.")
    if clamped := metrics.get("link.clamped"):
        notes.append(f"{clamped:.0f} values did not fit their registers, and were clamped.")
    return tuple(notes)
