"""The report of `hil compare`."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

from hil.core.report_items import Exhibit, Panel, Table
from hil.report.page import value_text
from hil.report.trends import label, plot_trend, time_unit
from hil.rigfile.base import duration_text
from hil.rigfile.rig import SETPOINT
from hil.workflows.compare import ERROR, Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison_exhibits(outcomes: list[Outcome]) -> list[Exhibit]:
    """A table and a plot for each scenario."""
    exhibits: list[Exhibit] = []
    for name, members in itertools.groupby(outcomes, lambda outcome: outcome.entry.scenario.name):
        group = list(members)
        exhibits.append(_table(name, group, first=not exhibits))
        if finished := [outcome for outcome in group if outcome.result.passed]:
            exhibits.append(_panel(name, finished))
    return exhibits


def _table(name: str, group: list[Outcome], *, first: bool) -> Table:
    def metric(key: str) -> list[float | None]:
        return [outcome.result.metrics.get(key) if outcome.result.passed else None for outcome in group]

    columns = {"Case": [outcome.entry.case.name for outcome in group]}
    columns["Mean absolute error"] = [_figure(value) for value in metric(ERROR)]
    if first and any(published := [outcome.entry.case.published for outcome in group]):
        columns["Published"] = published
    if any(value is not None for value in metric("tracking.overshoot_pct")):
        columns["Overshoot, %"] = [_figure(value) for value in metric("tracking.overshoot_pct")]
        columns["Settling"] = [
            duration_text(value) if value is not None and math.isfinite(value) else value_text(value, "settling_s")
            for value in metric("tracking.settling_s")
        ]
    columns["Largest move"] = [_figure(outcome.largest_move) for outcome in group]
    columns["Mismatches"] = [value_text(outcome.result.metrics.get("firmware.mismatches")) for outcome in group]
    caption = "Errors are of the true output. Mismatches are steps that differ from the integer reference."
    return Table(name, tuple(zip(*columns.values(), strict=True)), tuple(columns), caption if first else "")


def _figure(value: float | None) -> str:
    return value_text(None if value is None else float(f"{value:.3g}"))


def _panel(name: str, group: list[Outcome]) -> Panel:
    def draw(figure: Figure) -> None:
        grid = figure.subplots(len(group), 2, sharex=True, sharey="col", squeeze=False)
        for outcome, (left, right) in zip(group, grid, strict=True):
            record, wiring, rig = outcome.record, outcome.entry.plan.wiring, outcome.entry.plan.rig
            for axes, signal in ((left, wiring.controlled or ""), (right, wiring.actuator or "")):
                plot_trend(axes, record, record.columns[signal], lw=1.0)
                axes.set_ylabel(label(rig, signal))
            plot_trend(left, record, record.columns[SETPOINT], ls="--", lw=1.0)
            left.set_title(outcome.entry.case.name, fontsize="medium")
        for axes in grid[-1]:
            axes.set_xlabel(f"time, {time_unit(group[-1].record)}")

    caption = "Left: the true output, with the set point dashed. Right: the actuator."
    return Panel(f"{name}: trends", caption, draw, 0.5 + 1.5 * len(group))
