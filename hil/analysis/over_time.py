"""Judging the requirements that speak of signals over time. Each takes time in proportion to the trace.

A condition has three values at each tick: 1, 0, and NaN where a signal that it depends on is NaN. Only 1 satisfies.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hil.core.arrays import BoolArray, FloatArray
from hil.core.case import Case
from hil.core.durations import duration_text, whole_ticks_in
from hil.core.expression import Constant, Node, SignalValue
from hil.core.record import BaselineTrace, Record
from hil.core.requirements import Always, Baseline, Response
from hil.core.result import Verdict

_ARITHMETIC: dict[str, Callable[..., FloatArray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "min": np.minimum,
    "max": np.maximum,
}
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}

# trace.csv gives times to twelve digits. Two that differ by less than this fraction of a tick are the same.
_SAME_TIME = 1e-4


@dataclass(frozen=True)
class Outcome:
    """How a requirement over time fared."""

    verdict: Verdict
    violations: int | None = None
    """The ticks, or for a response the triggers, at which it was broken."""
    note: str = ""
    time_s: float | None = None
    """When it was first broken."""


def evaluate(node: Node, record: Record, ticks: slice) -> FloatArray:
    """Compute an expression at each of some ticks."""
    if isinstance(node, Constant):
        return np.full(ticks.stop - ticks.start, node.value)
    if isinstance(node, SignalValue):
        return record.columns[node.signal, node.tap][ticks]
    operands = [evaluate(operand, record, ticks) for operand in node.operands]
    with np.errstate(all="ignore"):
        return _apply(node.operator, operands)


def judge_over_time(requirement: Always | Response | Baseline, case: Case, record: Record) -> Outcome:
    """Judge one requirement on a finished scenario."""
    window = case.window_ticks(requirement)
    if isinstance(requirement, Always):
        is_broken = evaluate(requirement.condition.root, record, window) != 1
        return _outcome(record, window.start + np.flatnonzero(is_broken), requirement.condition.signals)
    if isinstance(requirement, Response):
        return _judge_response(requirement, case, record, window)
    return _judge_baseline(requirement, record, window)


def _apply(name: str, operands: list[FloatArray]) -> FloatArray:
    if name == "abs":
        return np.abs(operands[0])
    if name == "not":
        return 1 - operands[0]
    if name == "-" and len(operands) == 1:
        return -operands[0]
    if name in _ARITHMETIC:
        return functools.reduce(_ARITHMETIC[name], operands)
    is_unknown = np.isnan(operands).any(axis=0)
    if name in _COMPARISONS:
        return np.where(is_unknown, np.nan, _COMPARISONS[name](*operands))
    # One false operand settles `and`, and one true operand settles `or`, whatever the others are.
    deciding = float(name == "or")
    is_decided = (np.array(operands) == deciding).any(axis=0)
    return np.where(is_decided, deciding, np.where(is_unknown, np.nan, 1 - deciding))


def _outcome(record: Record, broken_ticks: Iterable[int], signals: Iterable[SignalValue], more: str = "") -> Outcome:
    ticks = np.asarray(broken_ticks)
    if not len(ticks):
        return Outcome("pass", 0)
    first = int(ticks[0])
    return Outcome("fail", len(ticks), _moment(record, first, signals) + more, first * record.sample_time_s)


def _moment(record: Record, tick: int, signals: Iterable[SignalValue]) -> str:
    values = (f"{value.written} = {record.columns[value.signal, value.tap][tick]:.6g}" for value in signals)
    return f"first broken at {tick * record.sample_time_s:.12g} s, with {', '.join(dict.fromkeys(values))}"


def _judge_response(requirement: Response, case: Case, record: Record, window: slice) -> Outcome:
    when = evaluate(requirement.when.root, record, window)
    is_on = when == 1
    triggers = window.start + np.flatnonzero(is_on & ~np.append(False, is_on[:-1]))
    within = whole_ticks_in(requirement.within_s, record.sample_time_s)
    lasting = case.tick_at(requirement.for_s)
    then = evaluate(requirement.then.root, record, record.scenario) == 1

    is_met = responses(then, within, lasting, beyond_end=False)[triggers]
    could_be_met = responses(then, within, lasting, beyond_end=True)[triggers]
    if not could_be_met.all():
        trigger = int(triggers[~could_be_met][0])
        deadline = trigger + within
        # It is lost at the first tick from the deadline on at which `then` does not hold.
        tick = deadline + int(then[deadline:].argmin())
        moment = _moment(record, tick, (*requirement.when.signals, *requirement.then.signals))
        note = f"triggered at {trigger * record.sample_time_s:.12g} s, and {moment}"
        return Outcome("fail", int(np.count_nonzero(~could_be_met)), note, tick * record.sample_time_s)
    if np.isnan(when).any():
        return Outcome("error", note=f"not tested: `{requirement.when.text}` reads NaN, so a trigger may be hidden")
    if not len(triggers):
        return Outcome("error", note=f"not tested: `{requirement.when.text}` never became true")
    if not is_met.all():
        late = duration_text(triggers[~is_met][0] * record.sample_time_s)
        return Outcome("error", note=f"not tested: the time after the trigger at {late} runs past the scenario's end")
    return Outcome("pass", 0, f"triggered {len(triggers)} time{'s' * (len(triggers) > 1)}")


def responses(then: BoolArray, within: int, lasting: int, *, beyond_end: bool) -> BoolArray:
    """Tell for each tick whether `then` starts to hold within some ticks, and goes on for some more.

    `beyond_end` is what to assume of `then` after the trace has ended.
    """
    lasts = _count_ahead(~then, lasting, beyond_end=not beyond_end) == 0
    return _count_ahead(lasts, within, beyond_end=beyond_end) > 0


def _count_ahead(flags: BoolArray, ticks: int, *, beyond_end: bool) -> FloatArray:
    """Count the flags that are set from each tick to `ticks` later. All that lies past the end counts as one."""
    totals = np.concatenate([[0], np.cumsum(np.append(flags, beyond_end))])
    stops = np.minimum(np.arange(len(flags)) + min(ticks, len(flags)) + 1, len(flags) + 1)
    return np.asarray(totals[stops] - totals[: len(flags)])


def _judge_baseline(requirement: Baseline, record: Record, window: slice) -> Outcome:
    baseline = baseline_on_ticks(record.baselines[requirement.id], record)
    values = record.columns[requirement.signal.signal, requirement.signal.tap][record.scenario]
    reach = min(whole_ticks_in(requirement.time_tolerance_s, record.sample_time_s), len(values))
    is_covered = ~np.isnan(baseline)
    # Each trace must lie in the tube around the other, or a pulse of the baseline could be left out unnoticed.
    is_inside = _in_tube(values, baseline, requirement.tolerance, reach)
    is_inside &= _in_tube(baseline, values, requirement.tolerance, reach)
    broken = window.start + np.flatnonzero((is_covered & ~is_inside)[window])
    if len(broken):
        return _outcome(record, broken, [requirement.signal], f", where the baseline has {baseline[broken[0]]:.6g}")
    if not is_covered[window].all():
        gap_s = (window.start + int(is_covered[window].argmin())) * record.sample_time_s
        return Outcome("error", note=f"not tested: the baseline has no value at {duration_text(gap_s)}")
    return Outcome("pass", 0)


def baseline_on_ticks(baseline: BaselineTrace, record: Record) -> FloatArray:
    """Interpolate a baseline to the scenario's ticks. It is NaN before its start and after its end."""
    slack_s = _SAME_TIME * record.sample_time_s
    time_s = record.time_s
    nearest = np.minimum(np.searchsorted(baseline.time_s, time_s - slack_s), len(baseline.time_s) - 1)
    is_on_sample = np.abs(baseline.time_s[nearest] - time_s) <= slack_s
    between = np.interp(time_s, baseline.time_s, baseline.values, left=np.nan, right=np.nan)
    return np.where(is_on_sample, baseline.values[nearest], between)


def _in_tube(values: FloatArray, centre: FloatArray, tolerance: float, reach: int) -> BoolArray:
    """Tell for each value whether it is within a tolerance of what the centre covers, up to `reach` ticks away."""
    lowest, highest = envelope(centre, reach)
    return np.asarray((values >= lowest - tolerance) & (values <= highest + tolerance))


def envelope(centre: FloatArray, reach: int) -> tuple[FloatArray, FloatArray]:
    """Return the lowest and the highest that a trace gets, up to `reach` ticks from each tick."""
    width = 2 * reach + 1
    lowest = ndimage.minimum_filter1d(np.where(np.isnan(centre), np.inf, centre), width, mode="nearest")
    highest = ndimage.maximum_filter1d(np.where(np.isnan(centre), -np.inf, centre), width, mode="nearest")
    return lowest, highest
