"""What the live view's server knows of a run, and the state that a page gets of it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hil.analysis.over_time import judge_over_time
from hil.core.durations import duration_text
from hil.core.orders import Script
from hil.core.record import DeviceFacts, LinkFacts, Record, Segment, Stage
from hil.core.report_items import Curve, Timeline, TrendRow, Trends
from hil.core.requirements import Always, Requirement, Response
from hil.core.result import Check, Verdict
from hil.report.plot_data import PlotData
from hil.report.values import verdict_text
from hil.workflows.live.messages import CaseBegun, CaseEnded, Message, RunEnded, Ticks
from hil.workflows.live.orders import controls_state

# A state has about this many points of all curves together, and this many of the terminal's last lines.
_POINTS = 20_000
_LINES = 3

# A curve needs two points.
_FEWEST_TICKS = 2


class View:
    """Takes the run's messages. Until a case has been judged, it says of no requirement that it passed."""

    def __init__(self) -> None:
        self.layout: CaseBegun | None = None
        self.script = Script({})
        self.ticks = 0
        self.ending: RunEnded | None = None
        self._values = np.zeros((0, 0))
        self._stage = ""
        self._link_counts: Mapping[str, int | None] = {}
        self._checks: tuple[Check, ...] = ()
        self._lines: deque[str] = deque(maxlen=_LINES)
        self._finished: list[tuple[str, Verdict]] = []

    def take(self, message: Message) -> None:
        """Learn of the run."""
        match message:
            case CaseBegun():
                self.layout = message
                self.ticks = 0
                self._values = np.zeros((len(message.columns), 0))
                self._stage = "waiting for the device"
                self._link_counts = {}
                self._checks = ()
            case Ticks():
                self._append(message)
            case CaseEnded() if self.layout:
                self._checks = message.checks
                self._finished.append((self.layout.case.name, message.verdict))
            case RunEnded():
                self.ending = message
            case Script():
                self.script = message
            case str():
                self._lines.append(message)

    def state(self, window_ticks: int) -> dict[str, Any]:
        """Return all that a page shows, with the trends of the last so many ticks. It is ready for JSON."""
        state: dict[str, Any] = {
            "lines": list(self._lines),
            "has_ended": self.ending is not None,
            "verdict": self.ending.verdict if self.ending else None,
            "finished": [(name, verdict, verdict_text(verdict)) for name, verdict in self._finished if name],
        }
        if (layout := self.layout) is None:
            return state
        record = self._scenario_so_far(layout)
        states = [self._requirement(layout, position, record) for position in range(len(layout.wordings))]
        time = duration_text(self.ticks * layout.case.sample_time_s)
        length = "" if layout.controls else f" The scenario lasts {duration_text(layout.case.duration_s)}."
        return state | {
            "title": layout.title,
            "progress": f"{self._stage.capitalize()}: {time}, {self.ticks:,} ticks.{length}",
            "link_counts": dict(self._link_counts),
            "requirements": states,
            "controls": controls_state(layout.controls, self.script) if layout.controls else None,
            "trends": self._trends(layout, states, window_ticks) if self.ticks >= _FEWEST_TICKS else None,
        }

    def _append(self, ticks: Ticks) -> None:
        stop = self.ticks + ticks.values.shape[1]
        if stop > self._values.shape[1]:
            self._values = np.pad(self._values, ((0, 0), (0, stop)))
        self._values[:, self.ticks : stop] = ticks.values
        self.ticks = stop
        self._stage = ticks.stage
        self._link_counts = ticks.link_counts

    def _scenario_so_far(self, layout: CaseBegun) -> Record:
        """Make the part of a record that requirements over time are judged on."""
        return Record(
            rig_sha256="",
            case=layout.case.name,
            sample_time_s=layout.case.sample_time_s,
            seed=0,
            speed=None,
            deadline_s=math.inf,
            started="",
            device=DeviceFacts(name="", description="", inputs=(), outputs=()),
            link=LinkFacts(),
            columns=dict(zip(layout.columns, self._values, strict=True)),
            diagnostics={},
            segments=(Segment(stage=Stage.SCENARIO, stop=min(self.ticks, layout.case.ticks)),),
        )

    def _requirement(self, layout: CaseBegun, position: int, record: Record) -> dict[str, Any]:
        requirement = layout.case.requirements[position]
        row = {"id": requirement.id, "words": layout.wordings[position]}
        if not self._checks:
            return row | _state_so_far(layout, requirement, record)
        check = self._checks[position]
        return row | _state(verdict_text(check.verdict), check.verdict, check.note, check.time_s)

    def _trends(self, layout: CaseBegun, states: list[dict[str, Any]], window_ticks: int) -> dict[str, Any]:
        case = layout.case
        first = max(self.ticks - max(window_ticks, _FEWEST_TICKS), 0)
        columns = dict(zip(layout.columns, self._values[:, first : self.ticks], strict=True))
        rows = []
        for row in layout.rows:
            curves = tuple(Curve(label, columns[column], style) for label, column, style in row.curves)
            rows.append(TrendRow(row.label, curves, least_span=row.least_span, tick_labels=row.tick_labels))
        faults = []
        for fault in (*case.faults, *self.script.faults):
            ticks = case.fault_ticks(fault)
            if ticks.start < self.ticks and ticks.stop > first:
                faults.append((fault.label, ticks.start * case.sample_time_s, ticks.stop * case.sample_time_s))
        violations = [(state["id"], state["time_s"]) for state in states if state["time_s"] is not None]
        plots = PlotData(_POINTS, first_tick=first)
        plots.add(Trends("", "", tuple(rows), Timeline(case.sample_time_s, tuple(faults), tuple(violations))))
        return plots.document()


def _state_so_far(layout: CaseBegun, requirement: Requirement, record: Record) -> dict[str, Any]:
    if not isinstance(requirement, Always | Response):
        return _state("judged at the end")
    window = layout.case.window_ticks(requirement)
    stop = min(window.stop, record.scenario_ticks)
    if stop <= window.start:
        return _state("not begun")
    so_far = replace(requirement, window_s=(window.start * record.sample_time_s, stop * record.sample_time_s))
    outcome = judge_over_time(so_far, layout.case, record)
    if outcome.verdict == "fail":
        return _state("broken", "fail", outcome.note, outcome.time_s)
    return _state("not broken so far", note=outcome.note) if outcome.verdict == "pass" else _state("not tested yet")


def _state(text: str, style: str = "", note: str = "", time_s: float | None = None) -> dict[str, Any]:
    return {"state": text, "style": style, "note": note, "time_s": time_s}
