"""Which signals of a case are plotted against time, and how."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hil.analysis.metrics.estimation import estimation_error
from hil.core.case import Case
from hil.core.record import Record
from hil.core.report_items import Curve, Timeline, TrendRow, Trends
from hil.core.requirements import Always, Baseline, MetricLimit, Requirement, Response
from hil.core.result import Result
from hil.core.rig import Rig
from hil.core.signals import Boolean, Enumeration, Loop, Signal, Tap

# trace.csv has every signal. A report plots no more than these.
_MOST_LOOPS = 8
_MOST_OTHER_SIGNALS = 16
_MOST_ESTIMATES = 8

# A plot of more rows would not fit on a printed page.
_ROWS_PER_PLOT = 8

# An axis covers at least this fraction of its signal's range, so that a constant is not drawn as its round-off.
_LEAST_SPAN = 0.005

# Two curves that differ by less than this fraction of the range are one, but for rounding on the wire.
_ROUNDING = 1e-6

_LONGEST_UNIT = 20

# A flag that changes more often than this is left to its own row, where its marks cannot hide the others.
_MOST_CHANGES = 8


def timeline(rig: Rig, case: Case, record: Record, result: Result) -> Timeline:
    """Place a case's faults, broken requirements and changes of mode on the part of its scenario that was run."""
    faults = []
    for fault in case.faults:
        ticks = case.fault_ticks(fault)
        if ticks.start < record.scenario_ticks:
            stop = min(ticks.stop, record.scenario_ticks)
            faults.append((fault.label, ticks.start * case.sample_time_s, stop * case.sample_time_s))
    violations = [(check.id, check.time_s) for check in result.requirements if check.time_s is not None]
    return Timeline(case.sample_time_s, tuple(faults), tuple(violations), _changes(rig, record))


def axis_label(signal: Signal) -> str:
    """Return a signal's name, and its unit if it has one."""
    return f"{signal.name}, {signal.unit[:_LONGEST_UNIT]}" if signal.unit else signal.name


def signal_trends(rig: Rig, case: Case, record: Record, result: Result) -> list[Trends]:
    """Plot each loop, and then the other signals that matter. Where not all fit, those of an unmet requirement do."""
    unmet = {check.id for check in result.requirements if check.verdict != "pass"}
    suspects = _named_by(rig, [requirement for requirement in case.requirements if requirement.id in unmet])
    by_suspicion = sorted(rig.loops, key=lambda loop: set(suspects).isdisjoint(_signals_of(loop)))
    loops = [loop for loop in rig.loops if loop in by_suspicion[:_MOST_LOOPS]]

    in_loops = {name for loop in loops for name in _signals_of(loop)}
    wanted = [*suspects, *_named_by(rig, case.requirements), *_of_interest(rig, case, record)]
    others = [name for name in dict.fromkeys(wanted) if name not in in_loops]
    other_rows = [signal_row(rig, record, name) for name in others[:_MOST_OTHER_SIGNALS]]

    if len(loops) > 1:
        groups = [(f"Trends of {loop.title}", loop_rows(rig, record, loop)) for loop in loops]
        groups.append(("Other signals", other_rows))
    else:
        groups = [("Trends", [*(row for loop in loops for row in loop_rows(rig, record, loop)), *other_rows])]
    parts = [
        (f"{title}, continued" if start else title, tuple(rows[start : start + _ROWS_PER_PLOT]))
        for title, rows in groups
        for start in range(0, len(rows), _ROWS_PER_PLOT)
    ]
    left_out = len(others) - len(other_rows)
    caption = f"{left_out} more signals are not plotted. trace.csv has them all." if left_out else ""
    return [Trends(title, "" if position else caption, rows) for position, (title, rows) in enumerate(parts)]


def estimate_trends(rig: Rig, record: Record) -> list[Trends]:
    """Plot each estimate beside its true value. A profile is shown at its ends and its middle."""
    trends = []
    for name, estimate in list(rig.estimates.items())[:_MOST_ESTIMATES]:
        parts = estimate.parts
        curves = []
        for part in dict.fromkeys([parts[0], parts[len(parts) // 2], parts[-1]]):
            curves.append(Curve(f"{part}, true", record.true(part)[record.scenario]))
            curves.append(Curve("estimate", record.columns[part, Tap.ESTIMATED][record.scenario], "dashed"))
        tolerance = estimate.signal.tolerance
        error = Curve("error", estimation_error(record, parts, record.scenario))
        rows = (
            TrendRow(axis_label(estimate.signal), tuple(curves)),
            TrendRow("size of the error", (error,), "log", levels=(tolerance,) if tolerance else ()),
        )
        caption = "The device never sees the true value."
        if tolerance:
            caption += " The dashed red line is the tolerance."
        trends.append(Trends(f"Estimate of {name}", caption, rows))
    return trends


def stability_test_trends(rig: Rig, record: Record) -> list[Trends]:
    """Plot the sensors and the actuators through the tests that follow the scenario, if there were any."""
    names = [*rig.measured_outputs, *rig.actuators][:_ROWS_PER_PLOT]
    if len(record.segments) < 2 or not names:
        return []
    rows = tuple(TrendRow(axis_label(rig.signals[name]), (Curve("true", record.true(name)),)) for name in names)
    stages = tuple(
        (f"{part.stage} {part.signal}".strip(), part.start * record.sample_time_s) for part in record.segments[1:]
    )
    caption = "After the scenario the rig holds its levels, waits for a steady state, and injects test signals."
    return [Trends("The stability test", caption, rows, Timeline(record.sample_time_s, changes=stages))]


def _changes(rig: Rig, record: Record) -> tuple[tuple[str, float], ...]:
    changes = []
    for name, signal in rig.signals.items():
        if signal.is_analogue or (name, Tap.TRUE) not in record.columns:
            continue
        values = record.true(name)[record.scenario]
        ticks = 1 + np.flatnonzero(np.diff(values))
        labels = dict(tick_labels(signal))
        for tick in ticks if len(ticks) <= _MOST_CHANGES else ():
            label = labels.get(values[tick], f"{values[tick]:g}")
            changes.append((f"{name} = {label}", float(tick * record.sample_time_s)))
    return tuple(changes)


def _signals_of(loop: Loop) -> list[str]:
    return [name for name in (loop.process_value, loop.setpoint, loop.output) if name]


def _named_by(rig: Rig, requirements: Sequence[Requirement]) -> list[str]:
    """List the signals that some requirements are about."""
    names = []
    process_values = {loop.name: loop.process_value for loop in rig.loops}
    for requirement in requirements:
        match requirement:
            case Always():
                names += [value.signal for value in requirement.condition.signals]
            case Response():
                names += [value.signal for value in (*requirement.when.signals, *requirement.then.signals)]
            case Baseline():
                names.append(requirement.signal.signal)
            case MetricLimit():
                family, subject, *_ = requirement.metric.split(".")
                if family == "signal":
                    names.append(subject)
                elif subject in process_values:
                    names.append(process_values[subject])
    return names


def _of_interest(rig: Rig, case: Case, record: Record) -> list[str]:
    """List the signals worth a row though no requirement names them: sensors, actuators, and what is driven."""
    faulted = [fault.signal for fault in case.faults if fault.signal]
    of_loops = [name for loop in rig.loops for name in _signals_of(loop)]
    # An algorithm plots its own diagnostics.
    diagnostics = {name for name in rig.status_outputs if rig.signals[name].is_analogue}
    candidates = [
        name for name in (*rig.device_outputs, *rig.plant_inputs, *rig.test_signals) if name not in diagnostics
    ]
    moving = [name for name in candidates if np.ptp(record.true(name)[record.scenario])]
    return [*faulted, *of_loops, *rig.sensors, *rig.actuators, *case.stimuli, *moving]


def loop_rows(rig: Rig, record: Record, loop: Loop) -> list[TrendRow]:
    """Return a row for a loop's process value with its set point, and one for its output."""
    beside = []
    if loop.setpoint:
        beside.append(Curve("set point", record.true(loop.setpoint)[record.scenario], "dashed"))
    if loop.on_estimate and loop.process_value in rig.estimated:
        beside.append(Curve("estimate", record.columns[loop.process_value, Tap.ESTIMATED][record.scenario], "dotted"))
    rows = [signal_row(rig, record, loop.process_value, beside)]
    if loop.output:
        rows.append(signal_row(rig, record, loop.output))
    return rows


def signal_row(rig: Rig, record: Record, name: str, beside: Sequence[Curve] = ()) -> TrendRow:
    """Return a signal's row. What the device read or commanded is drawn only where it differs from the true value."""
    signal = rig.signals[name]
    true = record.true(name)[record.scenario]
    # Beside a flag, the word "true" would be read as its state.
    curves = [Curve("true" if signal.is_analogue else "actual", true), *beside]
    if name in rig.sensors:
        measured = record.columns[name, Tap.MEASURED][record.scenario]
        if not np.allclose(measured, true, rtol=0, atol=_ROUNDING * signal.span):
            curves.insert(0, Curve("measured", measured, "faint"))
    if name in rig.actuators:
        commanded = record.columns[name, Tap.COMMANDED][record.scenario]
        if not np.allclose(commanded, true, rtol=0, atol=_ROUNDING * signal.span):
            curves.append(Curve("commanded", commanded, "dotted"))
    return TrendRow(axis_label(signal), tuple(curves), least_span=least_span(signal), tick_labels=tick_labels(signal))


def least_span(signal: Signal) -> float:
    """Return how much a signal's axis covers at least."""
    return _LEAST_SPAN * signal.span if signal.has_range else 0.0


def tick_labels(signal: Signal) -> tuple[tuple[float, str], ...]:
    """Return each code of a flag or an enumeration, with its label."""
    if isinstance(signal.type, Enumeration):
        return tuple((code, label) for label, code in signal.type.labels.items())
    return ((0, "false"), (1, "true")) if isinstance(signal.type, Boolean) else ()
