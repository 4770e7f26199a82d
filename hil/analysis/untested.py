"""What a case set out to test and did not. It follows from the stimuli and the record's events, never from noise."""

from __future__ import annotations

import itertools

from hil.analysis.examination import Examination
from hil.core.case import Case, Waveform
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
        signal = examination.rig.signals[name]
        time_s = _last_change_s(case, waveform, signal.nominal)
        if time_s is None or not signal.is_analogue or case.tick_at(time_s) < window.start:
            continue
        if case.ticks - case.tick_at(time_s) <= _ticks_needed(examination, requirement, name):
            return f"not tested: the step of {name} at {duration_text(time_s)} comes too late to show its response"
    return ""


def _last_change_s(case: Case, waveform: Waveform, nominal: float) -> float | None:
    """The time of the last step that was taken and changed the level."""
    taken = [(time_s, level) for time_s, level in waveform.steps if case.tick_at(time_s) < case.ticks]
    pairs = itertools.pairwise([(0.0, nominal), *taken])
    return max((time_s for (_, before), (time_s, level) in pairs if level != before), default=None)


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
