"""From a rig, a case and its record to a verdict. Nothing else goes in, so any record can be judged again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hil.analysis.checks import check, unjudged
from hil.analysis.examination import Examination, metric_names
from hil.analysis.link_troubles import link_doubts, link_notes
from hil.analysis.metrics import device, margins, tracking
from hil.analysis.metrics.measurement import Measurement
from hil.analysis.untested import faults_that_never_fired, steps_after_the_end
from hil.core.arrays import FloatArray
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.record import NEGLIGIBLE_LATENCY, Diagnostic, Record, Restart
from hil.core.result import Result, Verdict, worst_verdict
from hil.core.rig import Rig
from hil.core.signals import TIME, Loop

# A real-time run says nothing of the device if the rig began this fraction of its ticks over a tick late,
# or was itself busy for this fraction of the time.
_MOST_OVERRUNS = 0.05
_MOST_BUSY = 0.7


def judge(rig: Rig, case: Case, record: Record) -> Result:
    """Judge one case."""
    return judge_examined(Examination(rig, case, record))


def judge_examined(examination: Examination) -> Result:
    """Judge one case, for a caller that also wants what the verdict rests on."""
    rig = examination.rig
    case = examination.case
    record = examination.record
    measurements = {name: examination.measurements.get(name, Measurement()) for name in metric_names(rig, case)}
    metrics = {name: measurement.reported for name, measurement in measurements.items()}
    trace = trace_of(rig, record)
    if cause := record.abort_cause or _host_too_slow(examination):
        return replace(unmeasured(case, cause), metrics=metrics, trace=trace)

    if record.fatal_failure:
        checks = [unjudged(requirement, "the run ended early") for requirement in case.requirements]
    else:
        checks = [check(examination, requirement) for requirement in case.requirements]
    failures = [*_failures(examination), *(str(found) for found in checks if found.verdict == "fail")]
    doubts = [*(str(found) for found in checks if found.verdict == "error"), *_doubts(examination)]
    verdict: Verdict = "fail" if failures else "error" if doubts or not checks else "pass"
    uncertainty = {name: found.uncertainty for name, found in measurements.items() if found.uncertainty is not None}
    return Result(verdict, tuple(checks), metrics, (*failures, *doubts), _notes(examination), uncertainty, trace)


def unmeasured(case: Case, cause: str) -> Result:
    """Return the result of a case that could not be run to its end."""
    checks = tuple(unjudged(requirement, "the test was not finished") for requirement in case.requirements)
    return Result("error", checks, {limit.metric: None for limit in case.metric_limits}, (cause,))


def combine(results: Mapping[str, Result]) -> Result:
    """Join the results of a run's cases, by their names. With several, each key and problem gains its case's name."""
    if len(results) == 1:
        return next(iter(results.values()))
    cases = results.items()
    return Result(
        verdict=worst_verdict(result.verdict for result in results.values()),
        requirements=tuple(replace(found, case=name) for name, result in cases for found in result.requirements),
        metrics={f"{name}/{key}": value for name, result in cases for key, value in result.metrics.items()},
        problems=tuple(_of_case(name, result, problem) for name, result in cases for problem in result.problems),
        notes=tuple(f"{name}: {note}" for name, result in cases for note in result.notes),
        uncertainty={f"{name}/{key}": value for name, result in cases for key, value in result.uncertainty.items()},
        trace={f"{name}/{key}": values for name, result in cases for key, values in result.trace.items()},
        cases=dict(results),
    )


def trace_of(rig: Rig, record: Record) -> dict[str, FloatArray]:
    """Return the scenario's columns, as `trace.csv` has them."""
    columns = {heading: record.columns[column][record.scenario] for heading, column in rig.trace_columns.items()}
    return {TIME: record.time_s, **columns}


def _of_case(name: str, result: Result, problem: str) -> str:
    return f"{name}: {problem}" if problem in result.problems_beyond_requirements else f"{name}/{problem}"


def _failures(examination: Examination) -> list[str]:
    """What fails a case, whether or not a requirement names it."""
    record = examination.record
    stability = examination.stability
    failures = [record.fatal_failure] if record.fatal_failure else []
    subject = "the loop" if len(examination.rig.loops) <= 1 else "a loop"
    failures += [f"{subject} is unstable: {reason}" for reason in stability.instabilities]
    for loop in dict.fromkeys(stability.reversed_loops):
        failures.append(f"{loop.title} acts in the wrong direction: it adds to an error, and does not oppose it")
    for loop, reason in stability.open_loops.items():
        if _must_respond(examination.rig, examination.case, loop):
            failures.append(f"{loop.title} is open: {reason}")
    if mismatches := examination.value(device.MISMATCHES):
        first = int(record.diagnostics[Diagnostic.MISMATCH].argmax())
        failures.append(f"the firmware differs from the integer reference in {mismatches:.0f} steps, from tick {first}")
    if examination.value(device.RESTARTS):
        first = int((record.diagnostics[Diagnostic.RESTART] == Restart.BY_ITSELF).argmax())
        failures.append(f"the device restarted by itself and lost its state, at tick {first}")
    return failures


def _must_respond(rig: Rig, case: Case, loop: Loop) -> bool:
    """Tell whether a case has a tracking or a margin requirement on a loop."""
    names = {*margins.overall_names(), *margins.loop_names(loop)}
    names |= {prefix + figure for prefix in tracking.prefixes(rig, loop) for figure in tracking.FIGURES}
    return any(limit.metric in names for limit in case.metric_limits)


def _doubts(examination: Examination) -> list[str]:
    """What keeps a case from passing, though no requirement is broken."""
    if examination.record.fatal_failure:
        return []
    doubts = faults_that_never_fired(examination.case, examination.record)
    doubts += link_doubts(examination.case, examination.record)
    if not examination.case.requires(margins.PREFIX):
        doubts += [f"stability was not established: {doubt}" for doubt in examination.stability.doubts]
    return doubts


def _host_too_slow(examination: Examination) -> str:
    record = examination.record
    busy_s = record.diagnostics[Diagnostic.BUSY_S]
    if not (record.speed and len(busy_s)):
        return ""
    tick_s = record.sample_time_s / record.speed
    overruns = examination.value(device.OVERRUNS) or 0
    if overruns <= _MOST_OVERRUNS * len(busy_s) and busy_s.sum() <= _MOST_BUSY * tick_s * np.count_nonzero(busy_s):
        return ""
    return (
        f"this computer could not keep up with a tick every {duration_text(tick_s)}: it began {overruns:.0f} of "
        f"{len(busy_s)} ticks over a tick late. That is no verdict on the device. Lower --speed"
    )


def _notes(examination: Examination) -> tuple[str, ...]:
    record = examination.record
    notes = [*_stability_notes(examination), *_latency_notes(examination), *link_notes(record)]
    if steps_after_the_end(examination.case):
        notes.append("The scenario ends before some of its steps, which were never taken.")
    if examination.case.name and not record.device.was_reset:
        remedy = "" if record.link.retries is None else " Give target.reset if it has a register for that."
        notes.append(f"The device was not reset for this case, and kept its state.{remedy}")
    if record.link.clamped:
        notes.append(f"{record.link.clamped} values did not fit their registers, and were clamped.")
    return tuple(notes)


def _stability_notes(examination: Examination) -> list[str]:
    stability = examination.stability
    case = examination.case
    if not (examination.rig.actuators and case.tests_stability) or examination.record.fatal_failure:
        return []
    notes = []
    if not stability.points:
        notes.append("Nothing was injected, so stability was not tested. Require a margin to have it tested.")
    for loop, reason in stability.saturated_loops.items():
        notes.append(f"The stability of {loop.title} was not established: {reason}.")
    for loop, reason in stability.open_loops.items():
        if not _must_respond(examination.rig, case, loop):
            notes.append(f"The stability of {loop.title} was not established, since it is open: {reason}.")
    return notes


def _latency_notes(examination: Examination) -> list[str]:
    worst_ms = examination.value(device.MAX_LATENCY)
    delay_margin_s = examination.value(margins.DELAY)
    if worst_ms is None:
        return []
    record = examination.record
    notes = [device.latency_clock(record)]
    if not record.link.observes_steps:
        notes.append(f"In latency.*, {device.NO_HANDSHAKE}.")
    if delay_margin_s is not None and math.isfinite(delay_margin_s):
        lead = "Lockstep margins leave the link's latency out."
        if record.device.has_board_time:
            lead = "Margins include the latency."
            if np.nanmin(record.diagnostics[Diagnostic.LATENCY_S]) < NEGLIGIBLE_LATENCY * record.sample_time_s:
                lead = f"Margins leave out any latency of less than {NEGLIGIBLE_LATENCY:.0%} of a tick."
        elif record.speed:
            lead = "Margins leave out any latency of less than a tick."
        worst = duration_text(worst_ms / 1000)
        notes.append(f"{lead} The worst latency was {worst}, beside a delay margin of {duration_text(delay_margin_s)}.")
    return notes
