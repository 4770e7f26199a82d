"""Choosing what the live view shows of a case."""

from __future__ import annotations

from dataclasses import replace

from hil.core.case import Case
from hil.core.expression import SignalValue
from hil.core.requirements import Always, MetricLimit, Requirement, Response
from hil.core.rig import Rig
from hil.core.signals import Tap
from hil.report.explain.limits import limit_text
from hil.report.explain.over_time import wording
from hil.report.trends import axis_label, least_span, tick_labels
from hil.report.wording import metric_term
from hil.workflows.live.messages import CaseBegun, Controls, Row

# More rows than this would make a page too slow to move.
_MOST_ROWS = 12


def case_layout(rig: Rig, case: Case, controls: Controls | None) -> CaseBegun:
    """Plot the loops first, then what the requirements read, and then the rest that crosses the link."""
    judged = [value for requirement in case.requirements for value in _values_read_by(requirement)]
    setpoints = {loop.process_value: loop.setpoint for loop in rig.loops if loop.setpoint}
    names = [
        *(name for loop in rig.loops for name in (loop.process_value, loop.output) if name),
        *(value.signal for value in judged),
        *case.stimuli,
        *rig.device_inputs,
        *rig.device_outputs,
    ]
    beside_their_loops = set(setpoints.values()) - set(rig.device_outputs)
    shown = [name for name in dict.fromkeys(names) if name in rig.signals and name not in beside_their_loops]
    rows = tuple(_row(rig, name, setpoints.get(name)) for name in shown[:_MOST_ROWS])
    columns = [column for row in rows for _, column, _ in row.curves]
    columns += [(value.signal, value.tap) for value in judged]
    return CaseBegun(
        title=f"{rig.name}, case {case.name}" if case.name and not controls else rig.name,
        # A waveform may hold a whole log, and the page needs none.
        case=replace(case, stimuli={}),
        rows=rows,
        columns=tuple(dict.fromkeys(columns)),
        wordings=tuple(_wording(rig, requirement) for requirement in case.requirements),
        controls=controls,
    )


def _values_read_by(requirement: Requirement) -> tuple[SignalValue, ...]:
    if isinstance(requirement, Response):
        return *requirement.when.signals, *requirement.then.signals
    return requirement.condition.signals if isinstance(requirement, Always) else ()


def _row(rig: Rig, name: str, setpoint: str | None) -> Row:
    signal = rig.signals[name]
    label = "true" if signal.is_analogue else "actual"
    row = Row(axis_label(signal), ((label, (name, Tap.TRUE), "solid"),), least_span(signal), tick_labels(signal))
    curves = list(row.curves)
    if name in rig.sensors:
        curves.insert(0, ("measured", (name, Tap.MEASURED), "faint"))
    if setpoint:
        curves.append(("set point", (setpoint, Tap.TRUE), "dashed"))
    if name in rig.actuators:
        curves.append(("commanded", (name, Tap.COMMANDED), "dotted"))
    if name in rig.estimated:
        curves.append(("estimate", (name, Tap.ESTIMATED), "dotted"))
    return replace(row, curves=tuple(curves))


def _wording(rig: Rig, requirement: Requirement) -> str:
    if isinstance(requirement, MetricLimit):
        term = metric_term(requirement.metric, rig)
        return f"{term.words}: {limit_text(requirement, term.unit)}"
    return ": ".join(wording(rig, requirement))
