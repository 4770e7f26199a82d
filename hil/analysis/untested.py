"""What a case set out to test and did not. It follows from the stimuli and the record's events, never from noise."""

from __future__ import annotations

from hil.analysis.examination import Examination
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.record import EventKind, Record
from hil.core.requirements import MetricLimit, Requirement
from hil.core.signals import Loop

# Metrics that begin so do not depend on how the process answers the scenario.
_OF_THE_SYSTEM = ("margins.", "stability.", "latency.", "link.", "firmware.", "rig.")


def faults_that_never_fired(case: Case, record: Record) -> list[str]:
    """Describe each fault that the run cannot claim to have survived."""
    fired = {event.fault for event in record.events if event.kind is EventKind.FAULT_FIRED}
    return [
        f"not tested: the fault {fault.label} ({fault.key}) never fired. Raise its probability or its duration"
        for position, fault in enumerate(case.faults)
        if position not in fired
    ]


def steps_after_the_end(case: Case) -> list[str]:
    """Describe each stimulus that has a step which was never taken."""
    return [
        f"the scenario ends before the step of {name} at {duration_text(late_s[0])}"
        for name, waveform in case.stimuli.items()
        if (late_s := [time_s for time_s, _ in waveform.steps if case.tick_at(time_s) >= case.ticks])
    ]


def unanswered_step(examination: Examination, requirement: Requirement) -> str:
    """Describe a step whose response a requirement covers, and the scenario does not show."""
    case = examination.case
    if isinstance(requirement, MetricLimit) and requirement.metric.startswith(_OF_THE_SYSTEM):
        return ""
    if requirement.window_s is None and (never_taken := steps_after_the_end(case)):
        return f"not tested: {never_taken[0]}"
    window = case.window_ticks(requirement)
    if window.stop < case.ticks:
        return ""
    for name, waveform in case.stimuli.items():
        if not (waveform.steps and examination.rig.signals[name].is_analogue):
            continue
        tick = case.tick_at(waveform.steps[-1][0])
        if window.start <= tick < case.ticks and case.ticks - tick <= _ticks_needed(examination, requirement, name):
            when = duration_text(waveform.steps[-1][0])
            return f"not tested: the step of {name} at {when} comes too late to show its response"
    return ""


def _ticks_needed(examination: Examination, requirement: Requirement, stimulus: str) -> int:
    """The time in which the loops show their response to a step. A sample needs two ticks to show anything."""
    metric = requirement.metric if isinstance(requirement, MetricLimit) else ""
    needs = [
        time.setpoint_ticks if stimulus == loop.setpoint else time.load_ticks
        for loop, time in examination.response_times.items()
        if not _is_judged_by_tracking(loop, stimulus, metric)
    ]
    return max(needs, default=1)


def _is_judged_by_tracking(loop: Loop, stimulus: str, metric: str) -> bool:
    """The tracking metrics judge the steps of their own set point themselves."""
    return stimulus == loop.setpoint and metric.startswith("tracking.")
