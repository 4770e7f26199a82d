"""Judging one requirement."""

from __future__ import annotations

import math
from dataclasses import replace

from hil.analysis.examination import WHOLE_RUN, Examination, metric_names
from hil.analysis.metrics import device, margins
from hil.analysis.metrics.measurement import Measurement
from hil.analysis.over_time import judge_over_time
from hil.analysis.untested import unanswered_step
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.errors import KeyProblem, nearest
from hil.core.requirements import Always, MetricLimit, Requirement, Response
from hil.core.result import VIOLATIONS, Check
from hil.core.rig import Rig


def check_requirements(rig: Rig, case: Case) -> None:
    """Raise `KeyProblem` for a requirement that no run of this rig could judge."""
    if not case.requirements:
        key = f"cases.{case.name}.require" if case.name else "require"
        raise KeyProblem(key, "is missing. With no [[require]] there is nothing to pass")
    names = metric_names(rig)
    for limit in case.metric_limits:
        if limit.metric not in names:
            cause = f"this rig has no metric {limit.metric}. {nearest(limit.metric, names)}"
            raise KeyProblem(f"{limit.key}.metric", cause)
        if limit.window_s and limit.metric.startswith(WHOLE_RUN):
            raise KeyProblem(f"{limit.key}.window", f"{limit.metric} is of the whole run, and takes no window")
        if limit.metric == margins.ROBUST_STABILITY and rig.uncertainty_weight is None:
            raise KeyProblem("uncertainty", f"is missing, and {limit.metric} needs its weight")


def unjudged(requirement: Requirement, note: str = "") -> Check:
    """Return the check of a requirement that was not measured."""
    metric = requirement.metric if isinstance(requirement, MetricLimit) else VIOLATIONS
    limit = _limit_text(requirement)
    if requirement.window_s:
        start_s, end_s = requirement.window_s
        limit += f" from {duration_text(start_s)} to {duration_text(end_s)}"
    return Check(requirement.id, requirement.text, metric, limit, "error", note=note)


def check(examination: Examination, requirement: Requirement) -> Check:
    """Judge one requirement of a case that ran to its end."""
    if isinstance(requirement, MetricLimit):
        found = _check_limit(examination, requirement)
    else:
        outcome = judge_over_time(requirement, examination.case, examination.record)
        value = None if outcome.violations is None else float(outcome.violations)
        found = replace(
            unjudged(requirement, outcome.note), verdict=outcome.verdict, value=value, time_s=outcome.time_s
        )
    if found.verdict == "pass" and (reason := unanswered_step(examination, requirement)):
        return unjudged(requirement, reason)
    return found


def _limit_text(requirement: Requirement) -> str:
    if isinstance(requirement, MetricLimit):
        return requirement.limit_text
    if isinstance(requirement, Always):
        return f"always {requirement.condition.text}"
    if isinstance(requirement, Response):
        times = f"within {duration_text(requirement.within_s)} for {duration_text(requirement.for_s)}"
        return f"when {requirement.when.text} then {requirement.then.text} {times}"
    tolerances = f"±{requirement.tolerance:g} and ±{duration_text(requirement.time_tolerance_s)}"
    return f"{requirement.signal.written} follows {requirement.path} within {tolerances}"


def _check_limit(examination: Examination, limit: MetricLimit) -> Check:
    window = examination.case.window_ticks(limit)
    measurements = examination.measurements_in(window) if limit.window_s else examination.measurements
    measurement = measurements.get(limit.metric, Measurement())
    value = measurement.value
    if measurement.failure and value is not None:
        return replace(unjudged(limit, measurement.failure), verdict="fail", value=value)
    if value is None or math.isnan(value):
        return unjudged(limit, measurement.untested or _why_missing(examination, limit.metric))
    if measurement.untested and limit.is_low_enough(value):
        return unjudged(limit, measurement.untested)

    holds = limit.holds(value)
    spread = measurement.uncertainty
    found = replace(unjudged(limit, measurement.note), value=value, uncertainty=spread)
    if spread and any(limit.holds(edge) != holds for edge in (value - spread, value + spread)):
        return replace(found, note=f"too close to call: the measurement is uncertain by {spread:.2g}")
    is_missed_deadline = limit.metric == device.MISSED_DEADLINES and not holds
    if is_missed_deadline and 0 < value <= (examination.value(device.OVERRUNS) or 0):
        return replace(found, note="this computer stalled as often itself, so the device may not be to blame")
    if measurement.untested:
        found = replace(found, note="it is at least that")
    elif math.isinf(value):
        found = replace(found, note=_why_infinite(limit.metric))
    return replace(found, verdict="pass" if holds else "fail")


def _why_infinite(metric: str) -> str:
    if metric == margins.ROBUST_STABILITY:
        return "the nominal loop is unstable"
    if metric.endswith("rise_s"):
        return "it never gets to 90% of the step"
    return "it never settles" if metric.endswith("settling_s") else "it has no bound"


def _why_missing(examination: Examination, metric: str) -> str:
    if metric.startswith("estimation."):
        return "the scenario has no step or change to measure it by"
    in_lockstep = " in lockstep" if metric.startswith("rig.") else ""
    return f"it cannot be measured on {examination.record.device.name}{in_lockstep}"
