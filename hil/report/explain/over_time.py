"""Explaining the requirements that speak of signals over time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hil.analysis.examination import Examination
from hil.analysis.over_time import baseline_on_ticks, envelope, evaluate, responses
from hil.core.arrays import FloatArray
from hil.core.durations import duration_text, whole_ticks_in
from hil.core.expression import Condition, Constant, Node, Operation, SignalValue
from hil.core.record import Record
from hil.core.report_items import Curve, TrendRow
from hil.core.requirements import Always, Baseline, Response
from hil.core.result import Check
from hil.core.rig import Rig
from hil.core.signals import Tap
from hil.report.explain.moment import Moment, closeness_text, in_window, window_text, with_limits
from hil.report.requirement_rows import Explanation
from hil.report.trends import signal_row
from hil.report.values import quantity_text

# For each inequality, the sign that makes `right - left` its headroom.
_HEADROOM_SIGNS = {"<": 1, "<=": 1, ">": -1, ">=": -1}

# These keep the unit of their operands.
_KEEP_THE_UNIT = ("+", "-", "abs", "min", "max")
_FUNCTIONS = ("abs", "min", "max")


def explain_over_time(examination: Examination, requirement: Always | Response | Baseline, check: Check) -> Explanation:
    """Explain one requirement. If its scenario was cut short, it gets only its words."""
    words, limit = wording(examination.rig, requirement)
    explanation = Explanation(words=words, limit=limit, measured=_outcome_text(requirement, check))
    if not examination.is_scenario_whole:
        return explanation
    window = examination.case.window_ticks(requirement)
    if isinstance(requirement, Always):
        closeness, moment = _always(examination, requirement, window, check)
    elif isinstance(requirement, Response):
        closeness, moment = _response(examination, requirement, window, check)
    else:
        closeness, moment = _baseline(examination, requirement, window)
    if check.time_s is not None:
        tick = examination.case.tick_at(check.time_s)
        moment = replace(moment, tick=tick, caption="The marked moment is when it was first broken.")
    if check.verdict == "error":
        closeness = ""
    return replace(explanation, closeness=closeness, items=[moment.trends(examination.record, window)])


def wording(rig: Rig, requirement: Always | Response | Baseline) -> tuple[str, str]:
    """Return what a requirement is about, and what must hold."""
    if isinstance(requirement, Always):
        words = "At all times"
        limit = requirement.condition.text
    elif isinstance(requirement, Response):
        words = f"When {requirement.when.text}"
        limit = requirement.then.text
        limit += f" within {duration_text(requirement.within_s)}" if requirement.within_s else " at once"
        limit += f", for {duration_text(requirement.for_s)}" if requirement.for_s else ""
    else:
        words = f"{requirement.signal.written} follows {requirement.path}"
        tolerance = quantity_text(requirement.tolerance, rig.signals[requirement.signal.signal].unit)
        limit = f"within ±{tolerance} and ±{duration_text(requirement.time_tolerance_s)}"
    return words, limit + window_text(requirement)


def _outcome_text(requirement: Always | Response | Baseline, check: Check) -> str:
    if check.value is None:
        return "not tested"
    if not check.value:
        return "never broken"
    counted = "trigger" if isinstance(requirement, Response) else "tick"
    return f"broken at {check.value:,.0f} {counted}" + ("s" if check.value > 1 else "")


def _always(examination: Examination, requirement: Always, window: slice, check: Check) -> tuple[str, Moment]:
    record = examination.record
    root = requirement.condition.root
    rows = _condition_rows(examination, [requirement.condition], window)
    headroom = _headroom(root, record, window)
    closest = int(np.argmin(headroom))
    if not np.isfinite(headroom[closest]):
        return "", Moment(rows, "")
    tick = window.start + closest
    at_tick = slice(tick, tick + 1)
    sizes = {one: abs(_headroom(one, record, at_tick)[0]) for one in _inequalities(root)}
    deciding = next(one for one, size in sizes.items() if size == abs(headroom[closest]))
    closeness = closeness_text(float(headroom[closest]), _unit(examination.rig, deciding.operands))
    closeness += f", {'at worst, ' if check.verdict == 'fail' else ''}at {duration_text(tick * record.sample_time_s)}"
    return closeness, Moment(rows, "The marked moment is when it came closest to its limit.", tick)


def _response(examination: Examination, requirement: Response, window: slice, check: Check) -> tuple[str, Moment]:
    """The trigger that is shown is the first that was not answered in time, or else the one answered last."""
    record = examination.record
    rows = _condition_rows(examination, [requirement.when, requirement.then], record.scenario)
    is_on = evaluate(requirement.when.root, record, window) == 1
    triggers = window.start + np.flatnonzero(is_on & ~np.append(False, is_on[:-1]))
    if not len(triggers):
        return "", Moment(rows, "The trigger never became true.")
    then = evaluate(requirement.then.root, record, record.scenario) == 1
    lasting = examination.case.tick_at(requirement.for_s)
    answers = np.append(np.flatnonzero(responses(then, 0, lasting, beyond_end=True)), len(then))
    delays = answers[np.searchsorted(answers, triggers)] - triggers
    within = whole_ticks_in(requirement.within_s, record.sample_time_s)
    shown = int(np.argmax(delays > within if check.verdict == "fail" else delays))
    trigger = int(triggers[shown])
    answer = trigger + int(delays[shown])

    deadline = trigger + requirement.within_s / record.sample_time_s
    deadlines = [("must hold by", deadline)]
    if lasting:
        deadlines.append(("must last until", min(answer, trigger + within) + lasting))
    moment = Moment(rows, "", trigger, marks=(("trigger", trigger),), deadlines=tuple(deadlines))
    if answer == len(then):
        return "no lasting response", moment
    delay_s = (answer - trigger) * record.sample_time_s
    spare = closeness_text(round(requirement.within_s - delay_s, 9), "s")
    moment = replace(moment, tick=answer, caption="The marked moment is the slowest response.")
    return f"{spare}: it took {duration_text(delay_s)}", moment


def _baseline(examination: Examination, requirement: Baseline, window: slice) -> tuple[str, Moment]:
    record = examination.record
    baseline = baseline_on_ticks(record.baselines[requirement.id], record)
    values = record.columns[requirement.signal.signal, requirement.signal.tap][record.scenario]
    reach = min(whole_ticks_in(requirement.time_tolerance_s, record.sample_time_s), len(values))
    lowest, highest = envelope(baseline, reach)
    own_lowest, own_highest = envelope(values, reach)
    gap = np.max([lowest - values, values - highest, own_lowest - baseline, baseline - own_highest], axis=0)
    gap = np.where(np.isnan(gap), 0.0, np.maximum(gap, 0.0))
    tick = window.start + int(gap[window].argmax())

    row = _value_row(examination, requirement.signal)
    row = replace(row, curves=(*row.curves, Curve("baseline", baseline, "dashed")))
    tube = [lowest - requirement.tolerance, highest + requirement.tolerance]
    row = with_limits(
        row, [in_window(record, window, np.where(np.isnan(baseline), np.nan, one)[window]) for one in tube]
    )
    closeness = closeness_text(requirement.tolerance - float(gap[tick]), _unit(examination.rig, [requirement.signal]))
    return closeness, Moment([row], "The marked moment is when it was furthest from the baseline.", tick)


def _headroom(node: Node, record: Record, ticks: slice) -> FloatArray:
    """Return how far a condition is from turning false at each tick. A flag or an equality is never close."""
    if isinstance(node, Operation):
        if node.operator in _HEADROOM_SIGNS:
            left, right = (evaluate(operand, record, ticks) for operand in node.operands)
            return _HEADROOM_SIGNS[node.operator] * (right - left)
        if node.operator == "not":
            return -_headroom(node.operands[0], record, ticks)
        if node.operator in ("and", "or"):
            join = np.minimum if node.operator == "and" else np.fmax
            return np.asarray(join.reduce([_headroom(operand, record, ticks) for operand in node.operands]))
    return np.where(evaluate(node, record, ticks) == 1, np.inf, -np.inf)


def _inequalities(node: Node) -> Iterator[Operation]:
    if isinstance(node, Operation):
        if node.operator in _HEADROOM_SIGNS:
            yield node
        for operand in node.operands:
            yield from _inequalities(operand)


def _condition_rows(examination: Examination, conditions: Sequence[Condition], window: slice) -> list[TrendRow]:
    """One side of each inequality is a curve and the other its limit. Each signal has a row too."""
    record = examination.record
    limits: dict[Node, list[FloatArray]] = {}
    for condition in conditions:
        for inequality in _inequalities(condition.root):
            left, right = inequality.operands
            subject, limit = (left, right) if Condition("", left).signals else (right, left)
            limits.setdefault(subject, []).append(in_window(record, window, evaluate(limit, record, window)))
    subjects = dict.fromkeys([*limits, *(value for condition in conditions for value in condition.signals)])
    return [with_limits(_value_row(examination, subject), limits.get(subject, [])) for subject in subjects]


def _value_row(examination: Examination, node: Node) -> TrendRow:
    record = examination.record
    if not isinstance(node, SignalValue):
        return TrendRow(_written(node), (Curve("value", evaluate(node, record, record.scenario)),))
    row = signal_row(examination.rig, record, node.signal)
    if node.tap is Tap.TRUE:
        return row
    judged = Curve(str(node.tap), record.columns[node.signal, node.tap][record.scenario])
    return replace(row, curves=(Curve("actual", record.true(node.signal)[record.scenario], "faint"), judged))


def _unit(rig: Rig, nodes: Sequence[Node]) -> str:
    """Return the unit that some operands share, if that is known."""
    units = set()
    for node in nodes:
        if isinstance(node, SignalValue):
            units.add(rig.signals[node.signal].unit)
        elif isinstance(node, Operation) and Condition("", node).signals:
            units.add(_unit(rig, node.operands) if node.operator in _KEEP_THE_UNIT else "")
    return units.pop() if len(units) == 1 else ""


def _written(node: Node, *, is_operand: bool = False) -> str:
    if isinstance(node, Constant):
        return f"{node.value:g}"
    if isinstance(node, SignalValue):
        return node.written
    if node.operator in _FUNCTIONS:
        return f"{node.operator}({', '.join(map(_written, node.operands))})"
    operands = [_written(operand, is_operand=True) for operand in node.operands]
    text = f" {node.operator} ".join(operands) if len(operands) > 1 else f"{node.operator} {operands[0]}"
    return f"({text})" if is_operand else text
