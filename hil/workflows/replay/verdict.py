"""The verdict of a replay: on the rig's requirements, on the log's references, and on the residuals' whiteness."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hil.analysis.checks import unjudged
from hil.analysis.metrics import device
from hil.analysis.verdict import judge
from hil.core.arrays import FloatArray
from hil.core.record import Record
from hil.core.result import Check, Result, Verdict
from hil.core.signals import ESTIMATE, MEASURED, TIME, Signal, Tap
from hil.workflows.replay.playback import Playback
from hil.workflows.replay.requirements import ReplayExamination
from hil.workflows.replay.residuals import after_start_up, residuals, whiteness_tests
from plant_sim.identify.noise import CONFIDENCE, Whiteness

# Where a signal states no tolerance, the firmware must match the log within this fraction of the signal's range.
_DEFAULT_TOLERANCE = 0.02

_LEAST_P_VALUE = round(1 - CONFIDENCE, 6)

_HOW_TO_LEAVE_OUT = (
    "To replay with only the requirements that a log can judge, give them with --set 'require=[...]', "
    "or put them in a case of their own and name it with --case."
)


def judge_replay(playback: Playback, record: Record, *, needs_white: bool) -> Result:
    """Judge a replay. With `needs_white`, or with no reference in the log, each residual must be white."""
    plan = playback.plan
    # With no requirement, this finds what fails any run, such as a mismatch, and whether the run was finished.
    bare = judge(plan.rig, plan.case, record)
    if record.fatal_failure or (bare.verdict == "error" and bare.problems):
        device_metrics = {name: value for name, value in bare.metrics.items() if name in device.NAMES}
        return replace(unfinished(playback, *bare.problems), verdict=bare.verdict, metrics=device_metrics)

    examination = ReplayExamination(playback, record)
    checks = [examination.check(requirement) for requirement in playback.open_loop.requirements]
    tests = whiteness_tests(playback, record)
    metrics = examination.metrics() | _replay_metrics(playback, record, tests)
    notes = [*playback.log.notes, *playback.notes, *_reference_notes(playback)]
    if any(check.verdict == "error" for check in checks):
        notes.append(_HOW_TO_LEAVE_OUT)
    checks += _reference_checks(playback, metrics, checks)

    whiteness_decides = needs_white or not playback.references
    if whiteness_decides:
        checks += [_whiteness_check(name, test) for name, test in tests.items()]
    else:
        notes += [_whiteness_note(name, test) for name, test in tests.items()]
    doubts = [str(check) for check in checks if check.verdict == "error"]
    if not tests:
        untested = "Whiteness was not tested: the firmware gives no residual, or the log is too short to test one."
        (doubts if whiteness_decides else notes).append(untested)

    failures = [*bare.problems, *(str(check) for check in checks if check.verdict == "fail")]
    return Result(
        verdict="fail" if failures else "error" if doubts else "pass",
        requirements=tuple(checks),
        metrics=metrics | playback.log.metrics,
        problems=(*failures, *doubts),
        notes=tuple(notes),
        trace=_trace(playback, record),
    )


def unfinished(playback: Playback, *causes: str) -> Result:
    """Return the result of a replay that did not get to the end of the log."""
    checks = tuple(unjudged(entry, "the replay was not finished") for entry in playback.open_loop.requirements)
    return Result("error", checks, {}, causes)


def _compared_outputs(playback: Playback) -> list[str]:
    return [name for name in playback.plan.rig.device_outputs if name in playback.references]


def _replay_metrics(playback: Playback, record: Record, tests: Mapping[str, Whiteness]) -> dict[str, float]:
    metrics = {}
    for name in _compared_outputs(playback):
        output = record.columns[playback.plan.rig.output_column(name)]
        metrics[f"replay.{name}.rms"] = _rms(output - playback.references[name])
    for name, values in residuals(playback, record).items():
        metrics[f"replay.{name}.residual_rms"] = _rms(after_start_up(values))
    return metrics | {f"replay.{name}.whiteness_p": test.p_value for name, test in tests.items()}


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def _reference_notes(playback: Playback) -> list[str]:
    if not playback.references:
        return ["The log has no reference column, so no output was compared. Name one with --column."]
    unlogged = [name for name in playback.plan.rig.actuators if name not in playback.references]
    return [f"The log has no column {name}, so that actuator was not compared." for name in unlogged]


def _reference_checks(playback: Playback, metrics: Mapping[str, float | None], checks: Sequence[Check]) -> list[Check]:
    """Hold each reference to its signal's tolerance, unless a requirement has judged its rms."""
    rig = playback.plan.rig
    judged = {check.metric for check in checks if check.verdict != "error"}

    def within_tolerance(name: str, metric: str, signal: Signal, parts: Sequence[str]) -> Check:
        logged = np.concatenate([playback.references[part] for part in parts])
        span = signal.span if signal.has_range else float(np.nanmax(logged) - np.nanmin(logged))
        limit = signal.tolerance or _DEFAULT_TOLERANCE * span
        value = metrics.get(metric)
        text = f"The firmware's {name} is within its tolerance of the log's, rms."
        verdict = _verdict(value is not None and value <= limit)
        return Check(f"match-{name}", text, metric, f"≤ {limit:g}", verdict, value)

    added = [
        within_tolerance(name, f"estimation.{name}.rms", estimate.signal, estimate.parts)
        for name, estimate in rig.estimates.items()
        if not judged & {f"estimation.{name}.rms", f"estimation.{name}.nrmse"}
    ]
    for name in _compared_outputs(playback):
        added.append(within_tolerance(name, f"replay.{name}.rms", rig.signals[name], [name]))
    return added


def _whiteness_check(sensor: str, test: Whiteness) -> Check:
    return Check(
        id=f"white-{sensor}",
        text=f"The residual of {sensor} is white.",
        metric=f"replay.{sensor}.whiteness_p",
        limit=f"≥ {_LEAST_P_VALUE:g}",
        verdict=_verdict(test.p_value >= _LEAST_P_VALUE),
        value=test.p_value,
    )


def _whiteness_note(sensor: str, test: Whiteness) -> str:
    is_white = test.p_value >= _LEAST_P_VALUE
    finding = "is white" if is_white else "is not white, so the filter's model or its noise levels are off"
    return f"The residual of {sensor} {finding} (p = {test.p_value:.2g}). --white makes this a requirement."


def _verdict(holds: bool) -> Verdict:
    return "pass" if holds else "fail"


def _trace(playback: Playback, record: Record) -> dict[str, FloatArray]:
    """A logged reference goes under its signal's name, and what the firmware made of it under `NAME_estimate`."""
    rig = playback.plan.rig
    trace = {TIME: record.time_s}
    trace |= {name + MEASURED: values for name, values in playback.sent.items()}
    trace |= playback.references
    for name in rig.device_outputs:
        heading = name + ESTIMATE if name in (*rig.actuators, *playback.references) else name
        trace[heading] = record.columns[rig.output_column(name)]
    return trace | {name + ESTIMATE: record.columns[name, Tap.ESTIMATED] for name in rig.estimated}
