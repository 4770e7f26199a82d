"""What a campaign shows, and its files."""

from __future__ import annotations

import csv
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hil.core.report_items import Exhibit, Panel, Table
from hil.core.result import Result
from hil.report.page import page, value_text
from hil.rigfile.rig import Rig
from hil.storage.folder import REPORT, write_verdict
from hil.workflows.campaign.cases import Schedule, fault_sets
from hil.workflows.campaign.summary import Run, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE = "runs.csv"
_COLOURS = {"pass": "#1f5fa8", "fail": "#b42318", "error": "#d9a21a"}
_MOST_PLOTS, _ACROSS, _MOST_LISTED = 12, 3, 50


def headline(rig: Rig, schedule: Schedule, summary: Summary) -> list[str]:
    s, sample = summary, summary.points - summary.corners
    where = (
        f"Points: {s.corners} of the box's {s.corners_in_box} corners, and {sample} more inside it."
        if schedule.axes
        else "The rig has no [campaign.box], so only the seed varied. This says nothing of any other plant."
    )
    # Rounded down, so that the bound is never overstated.
    bound = math.floor(1000 * s.pass_rate_lower) / 10
    return [
        f"{s.passed} of {s.runs} runs passed ({s.pass_rate:.1%}); {s.failed} failed, and {s.errors} erred.",
        f"{where} Each ran on {', '.join(schedule.targets)}, with: {'; '.join(fault_sets(rig))}.",
        f"{s.points_passed} of {s.points} points passed in every run. Taken as independent draws, they put the pass "
        f"rate at {bound:g}% or more, with {s.confidence:.0%} confidence.",
    ]


def spread_table(summary: Summary, names: Sequence[str]) -> Table:
    def row(name: str) -> tuple[str, ...]:
        runs, *values = asdict(summary.spread[name]).values()
        drivers = ", ".join(f"{key} {effect:+.3g}" for key, effect in list(summary.drivers[name].items())[:3])
        return (name, str(runs), *map(value_text, values), drivers)

    caption = (
        "Over the runs that gave a finite value. A driver's figure is the metric's change from the low end of that "
        "parameter to the high, or with that fault or target, by a linear fit. For A with B, it is the change from "
        "opposite ends to the same end. Only clear effects are named."
    )
    header = ("Metric", "Runs", "Least", "5%", "Median", "95%", "Most", "Driven by")
    return Table("Spread", tuple(row(name) for name in names if name in summary.spread), header, caption)


def write_report(
    folder: Path, rig: Rig, schedule: Schedule, runs: Sequence[Run], result: Result, summary: Summary, command: str
) -> Path:
    """The verdict is written last."""
    _write_table(folder / TABLE, schedule, runs, list(summary.spread))
    worst = runs[summary.worst_run - 1][0]
    settings = [(key, str(value)) for key, value in worst.overrides.items() if key != "fault"]
    rows = (("Run", str(worst.number)), *settings, ("Faults", worst.faults), ("Repeat it with", command))
    caption = (
        "The gravest verdict, then the least room to a limit, beside that requirement's spread. "
        "To see any other run in full, add --repeat and its number to the campaign's command."
    )
    exhibits: list[Exhibit] = [Table("Worst case", rows, caption=caption)]
    exhibits += [*_scatter(rig, schedule, runs, summary), spread_table(summary, list(summary.spread))]
    if others := [(str(c.number), c.target, c.faults, r.verdict, r.problems[0]) for c, r in runs if not r.passed]:
        header, caption = ("Run", "Target", "Faults", "Verdict", "Why"), f"{TABLE} lists every run."
        exhibits.append(Table("Runs that did not pass", tuple(others[:_MOST_LISTED]), header, caption))
    if schedule.axes:
        ranges = tuple((a.key, f"{a.written(a.low)} to {a.written(a.high)}") for a in schedule.axes)
        exhibits.append(Table("The box", ranges, caption="The firmware was designed once, and only the truth varied."))
    lead = [rig.description, *headline(rig, schedule, summary), "Each requirement shows its worst run."]
    (folder / REPORT).write_text(page(f"{rig.name}: campaign", lead, exhibits, result), "utf-8")
    details = {"rig": rig.name, "seed": schedule.seed, "campaign": asdict(summary), "repeat_worst": command}
    write_verdict(folder, rig.name, result, details)
    return folder / REPORT


def _write_table(path: Path, schedule: Schedule, runs: Sequence[Run], metrics: Sequence[str]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["run", "verdict", "target", "faults", "seed", *(a.key for a in schedule.axes), *metrics])
        for case, result in runs:
            lead = (case.number, result.verdict, case.target, case.faults, case.point.seed)
            writer.writerow([*lead, *case.point.values, *map(result.metrics.get, metrics)])


def _scatter(rig: Rig, schedule: Schedule, runs: Sequence[Run], summary: Summary) -> list[Panel]:
    def finite(position: int) -> list[Run]:
        return [run for run in runs if (v := run[1].requirements[position].value) is not None and math.isfinite(v)]

    keys = [axis.key for axis in schedule.axes]
    varied = [n for n in range(len(rig.require)) if len({r.requirements[n].value for _, r in finite(n)}) > 1]
    varied = varied[:_MOST_PLOTS]
    lines = math.ceil(len(varied) / _ACROSS)

    def draw(figure: Figure) -> None:
        for place, position in enumerate(varied, 1):
            axes, wanted, shown = figure.add_subplot(lines, _ACROSS, place), rig.require[position], finite(position)
            key = next((key for key in summary.drivers.get(wanted.metric, ()) if key in keys), None)
            across = [case.point.values[keys.index(key)] if key else case.number for case, _ in shown]
            checks = [result.requirements[position] for _, result in shown]
            values = np.array([check.value for check in checks], float)
            axes.scatter(across, values, 12, [_COLOURS[c.verdict] for c in checks], alpha=0.8)
            for limit in (wanted.min, wanted.max, wanted.above, wanted.below):
                if limit is not None:
                    axes.axhline(limit, color=_COLOURS["fail"], linestyle="--", linewidth=1)
            axes.set(title=wanted.id[:40], xlabel=key or "run", ylabel=wanted.metric)
            axes.locator_params(nbins=4)

    caption = "Each requirement against the parameter that moves it most, if one does. The dashed line is its limit."
    return [Panel("What drives each requirement", caption, draw, 2.6 * lines)] if varied else []
