"""The report of `hil compare`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hil.analysis.metrics import tracking
from hil.analysis.metrics.device import MISMATCHES
from hil.core.durations import SECONDS, duration_text
from hil.core.record import Record
from hil.core.report_items import Plot, ReportItem, Table
from hil.core.result import Result
from hil.core.rig import Rig
from hil.core.signals import Loop
from hil.report.time_plots import plot_curve, time_unit
from hil.report.trends import axis_label
from hil.report.values import value_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The tracking figure by which designs are compared.
ERROR_FIGURE = "mean_abs_error"


@dataclass(frozen=True)
class ComparedRun:
    """One design in one scenario, run and measured."""

    scenario: str
    contender: str
    published: str
    """Someone else's mean error for this design in the first scenario, or nothing."""
    rig: Rig
    record: Record
    result: Result
    """A pass means only that its figures can be relied on."""


@dataclass(frozen=True)
class _Row:
    """One loop of one run."""

    run: ComparedRun
    loop: Loop

    def tracking(self, figure: str) -> float | None:
        prefix = tracking.prefixes(self.run.rig, self.loop)[0]
        return self.run.result.metrics.get(prefix + figure) if self.run.result.passed else None

    def largest_move(self) -> float | None:
        if not (self.run.result.passed and self.loop.output):
            return None
        commands = self.run.record.columns[self.run.rig.output_column(self.loop.output)]
        return float(np.abs(np.diff(commands)).max())


def comparison_lead(runs: Sequence[ComparedRun], assignments: Sequence[str]) -> list[str]:
    """Say how the runs were made, given each `--set`, and which of them have no figures."""
    settings = [f"Seed {runs[0].record.seed}", *(f"--set {assignment}" for assignment in assignments)]
    return [
        *dict.fromkeys(f"Measured on: {run.record.device.description}" for run in runs),
        ", ".join(settings) + ".",
        *dict.fromkeys(f"{run.scenario}: {note}" for run in runs for note in run.result.notes),
        "This is a comparison and no verdict: the rig's requirements are not checked, and nor is stability.",
        *(
            f"Not measured. {run.scenario}: {run.contender}: {problem}"
            for run in runs
            for problem in run.result.problems
        ),
    ]


def comparison_items(runs: Sequence[ComparedRun]) -> list[ReportItem]:
    """Make a table and a plot for each scenario and each controlled variable."""
    items: list[ReportItem] = []
    for scenario, scenario_runs in itertools.groupby(runs, lambda run: run.scenario):
        by_process_value: dict[str, list[_Row]] = {}
        for run in scenario_runs:
            for loop in run.rig.loops:
                if loop.setpoint:
                    by_process_value.setdefault(loop.process_value, []).append(_Row(run, loop))
        for process_value, rows in by_process_value.items():
            title = f"{scenario}: {process_value}" if len(by_process_value) > 1 else scenario
            items.append(_table(title, rows, is_first=not items))
            if measured := [row for row in rows if row.run.result.passed]:
                items.append(_plot(title, measured))
    return items


def _table(title: str, rows: Sequence[_Row], *, is_first: bool) -> Table:
    columns = {"Case": [row.run.contender for row in rows]}
    columns["Mean absolute error"] = [_three_digits(row.tracking(ERROR_FIGURE)) for row in rows]
    if is_first and any(row.run.published for row in rows):
        columns["Published"] = [row.run.published for row in rows]
    if any(row.tracking("overshoot_pct") is not None for row in rows):
        columns["Overshoot, %"] = [_three_digits(row.tracking("overshoot_pct")) for row in rows]
        columns["Settling"] = [_settling_text(row.tracking("settling_s")) for row in rows]
    columns["Largest move"] = [_three_digits(row.largest_move()) for row in rows]
    columns["Mismatches"] = [value_text(row.run.result.metrics.get(MISMATCHES)) for row in rows]
    caption = "Errors are of the true output. Mismatches are steps that differ from the integer reference."
    return Table(title, tuple(zip(*columns.values(), strict=True)), tuple(columns), caption if is_first else "")


def _three_digits(value: float | None) -> str:
    return value_text(None if value is None else float(f"{value:.3g}"))


def _settling_text(settling_s: float | None) -> str:
    if settling_s is not None and math.isfinite(settling_s):
        return duration_text(settling_s)
    return value_text(settling_s, "settling_s")


def _plot(title: str, rows: Sequence[_Row]) -> Plot:
    unit = time_unit(max(row.run.record.scenario_ticks * row.run.record.sample_time_s for row in rows))

    def draw(figure: Figure) -> None:
        grid = figure.subplots(len(rows), 2, sharex=True, sharey="col", squeeze=False)
        for row, (left, right) in zip(rows, grid, strict=True):
            record = row.run.record
            loop = row.loop
            tick_length = record.sample_time_s / SECONDS[unit]
            for axes, name in ((left, loop.process_value), (right, loop.output)):
                if name:
                    plot_curve(axes, record.true(name), tick_length, lw=1.0)
                    axes.set_ylabel(axis_label(row.run.rig.signals[name]))
            if loop.setpoint:
                plot_curve(left, record.true(loop.setpoint), tick_length, ls="--", lw=1.0)
            left.set_title(row.run.contender, fontsize="medium")
        for axes in grid[-1]:
            axes.set_xlabel(f"time, {unit}")

    caption = "Left: the true process value, with the set point dashed. Right: the controller's output."
    return Plot(f"{title}: trends", caption, draw, height_in=0.5 + 1.5 * len(rows))
