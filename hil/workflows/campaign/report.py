"""What a campaign shows, and its files."""

from __future__ import annotations

import csv
import io
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hil.core.report_items import Plot, ReportItem, Table
from hil.core.result import Check, Result
from hil.report.page import page, value_text
from hil.rigfile.load import RigFile
from hil.rigfile.schema.requirements import MetricLimitSection, RequirementSection
from hil.storage.folder import REPORT, write_verdict
from hil.workflows.campaign.schedule import Run, Schedule, fault_sets
from hil.workflows.campaign.summary import JudgedRun, Summary
from hil.workflows.stored_run import stated_requirements

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RUN_TABLE = "runs.csv"

_COLOURS = {"pass": "#1f5fa8", "fail": "#b42318", "error": "#d9a21a"}

# What fits on a page.
_MOST_PLOTS = 12
_PLOTS_ACROSS = 3
_PLOT_HEIGHT_IN = 2.6
_LONGEST_TITLE = 40
_MOST_RUNS_LISTED = 50
_MOST_DRIVERS = 3


@dataclass(frozen=True)
class _Scatter:
    """One requirement in each run that gave it a finite value."""

    requirement: RequirementSection
    runs: list[Run]
    checks: list[Check]


def headline(rig_file: RigFile, schedule: Schedule, summary: Summary) -> list[str]:
    """Say in a few sentences what was run, and how it fared."""
    if schedule.axes:
        inside = summary.points - summary.corners
        points = (
            f"Points: {summary.corners} of the box's {summary.corners_in_box} corners, and {inside} more inside it."
        )
    else:
        points = "The rig has no [campaign.box], so only the seed varied. This says nothing of any other plant."
    crossed = f"Each ran on {', '.join(schedule.targets)}, with: {'; '.join(fault_sets(rig_file))}."
    if rig_file.schema.cases:
        crossed += f" Each run went through these cases, with their own faults: {', '.join(rig_file.case_names)}."
    # Rounded down, so that the bound is never overstated.
    bound_pct = math.floor(1000 * summary.pass_rate_lower) / 10
    return [
        f"{summary.passed} of {summary.runs} runs passed ({summary.pass_rate:.1%}); "
        f"{summary.failed} failed, and {summary.errors} erred.",
        f"{points} {crossed}",
        f"{summary.points_passed} of {summary.points} points passed in every run. Taken as independent draws, "
        f"they put the pass rate at {bound_pct:g}% or more, with {summary.confidence:.0%} confidence.",
    ]


def required_metrics(result: Result) -> list[str]:
    """Name the metrics that a result's requirements limit, as the summary names them."""
    return list(dict.fromkeys(map(_metric_key, result.requirements)))


def spread_table(summary: Summary, names: Iterable[str]) -> Table:
    """Tabulate the spread of these metrics, and what drives each."""
    rows = []
    for name in names:
        if spread := summary.spread.get(name):
            values = (spread.min, spread.p05, spread.median, spread.p95, spread.max)
            largest = list(summary.drivers[name].items())[:_MOST_DRIVERS]
            drivers = ", ".join(f"{key} {effect:+.3g}" for key, effect in largest)
            rows.append((name, str(spread.runs), *map(value_text, values), drivers))
    caption = (
        "Over the runs that gave a finite value. A driver's figure is the metric's change from the low end of that "
        "parameter to the high, or with that fault or target, by a linear fit. For A with B, it is the change from "
        "opposite ends to the same end. Only clear effects are named."
    )
    header = ("Metric", "Runs", "Least", "5%", "Median", "95%", "Most", "Driven by")
    return Table("Spread", tuple(rows), header, caption)


def run_table(schedule: Schedule, runs: Sequence[JudgedRun], summary: Summary) -> bytes:
    """Write `runs.csv`: a row for each run, with its point and its metrics."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    keys = [axis.key for axis in schedule.axes]
    writer.writerow(["run", "verdict", "target", "faults", "seed", *keys, *summary.spread])
    for judged in runs:
        run = judged.run
        lead = (run.number, judged.result.verdict, run.target, run.faults, run.point.seed)
        writer.writerow([*lead, *run.point.values, *map(judged.result.metrics.get, summary.spread)])
    return text.getvalue().encode()


def write_report(
    folder: Path,
    rig_file: RigFile,
    schedule: Schedule,
    runs: Sequence[JudgedRun],
    result: Result,
    summary: Summary,
    repeat_worst: str,
) -> Path:
    """Write the table of runs, the report and, last, the verdict. Return the report's path."""
    name = rig_file.schema.name
    (folder / RUN_TABLE).write_bytes(run_table(schedule, runs, summary))
    lead = [
        rig_file.schema.description,
        *headline(rig_file, schedule, summary),
        "Each requirement shows its worst run.",
    ]
    items: list[ReportItem] = [
        _worst_run_table(runs[summary.worst_run - 1].run, repeat_worst),
        _case_table(result, runs),
        *_scatter_plots(rig_file, schedule, runs, summary),
        spread_table(summary, summary.spread),
        _not_passed_table(runs),
        _box_table(schedule),
    ]
    shown = [item for item in items if not isinstance(item, Table) or item.rows]
    (folder / REPORT).write_text(page(f"{name}: campaign", lead, shown, result), "utf-8")
    details = {
        "rig": name,
        "rig_sha256": schedule.rig_sha256,
        "seed": schedule.seed,
        "campaign": asdict(summary),
        "repeat_worst": repeat_worst,
    }
    if result.cases:
        details["cases"] = {case_name: {"verdict": case.verdict} for case_name, case in result.cases.items()}
    write_verdict(folder, name, result, details)
    return folder / REPORT


def _metric_key(check: Check) -> str:
    return f"{check.case}/{check.metric}" if check.case else check.metric


def _worst_run_table(run: Run, command: str) -> Table:
    settings = [(key, str(value)) for key, value in run.overrides.items() if key != "fault"]
    rows = (("Run", str(run.number)), *settings, ("Faults", run.faults), ("Repeat it with", command))
    caption = (
        "The gravest verdict, then the least headroom to a limit, beside that requirement's spread. "
        "To see any other run in full, add --repeat and its number to the campaign's command."
    )
    return Table("Worst run", rows, caption=caption)


def _case_table(result: Result, runs: Sequence[JudgedRun]) -> Table:
    rows = []
    for name, case in result.cases.items():
        counts = Counter(judged.result.cases[name].verdict for judged in runs)
        rows.append((name, case.verdict, str(counts["pass"]), str(counts["fail"]), str(counts["error"])))
    return Table("Cases", tuple(rows), ("Case", "Verdict", "Runs passed", "Failed", "Erred"))


def _not_passed_table(runs: Sequence[JudgedRun]) -> Table:
    not_passed = [judged for judged in runs if not judged.result.passed]
    rows = tuple(
        (str(judged.run.number), judged.run.target, judged.run.faults, judged.result.verdict, judged.main_problem)
        for judged in not_passed[:_MOST_RUNS_LISTED]
    )
    header = ("Run", "Target", "Faults", "Verdict", "Why")
    return Table("Runs that did not pass", rows, header, f"{RUN_TABLE} lists every run.")


def _box_table(schedule: Schedule) -> Table:
    rows = tuple((axis.key, f"{axis.written(axis.low)} to {axis.written(axis.high)}") for axis in schedule.axes)
    return Table("The box", rows, caption="The firmware was designed for the rig as written. Only these keys varied.")


def _scatter_plots(rig_file: RigFile, schedule: Schedule, runs: Sequence[JudgedRun], summary: Summary) -> list[Plot]:
    requirements = [requirement for setup in rig_file.setups() for requirement in stated_requirements(setup)]
    scatters = [_scatter(requirement, position, runs) for position, requirement in enumerate(requirements)]
    varied = [scatter for scatter in scatters if len({check.value for check in scatter.checks}) > 1][:_MOST_PLOTS]
    if not varied:
        return []
    rows = math.ceil(len(varied) / _PLOTS_ACROSS)

    def draw(figure: Figure) -> None:
        for place, scatter in enumerate(varied, 1):
            _draw_scatter(figure.add_subplot(rows, _PLOTS_ACROSS, place), scatter, schedule, summary)

    caption = "Each requirement against the parameter that moves it most, if one does. The dashed line is its limit."
    return [Plot("What drives each requirement", caption, draw, _PLOT_HEIGHT_IN * rows)]


def _scatter(requirement: RequirementSection, position: int, runs: Sequence[JudgedRun]) -> _Scatter:
    scatter = _Scatter(requirement, [], [])
    for judged in runs:
        check = judged.result.requirements[position]
        if check.value is not None and math.isfinite(check.value):
            scatter.runs.append(judged.run)
            scatter.checks.append(check)
    return scatter


def _draw_scatter(axes: Axes, scatter: _Scatter, schedule: Schedule, summary: Summary) -> None:
    first = scatter.checks[0]
    keys = [axis.key for axis in schedule.axes]
    driver = next((key for key in summary.drivers.get(_metric_key(first), ()) if key in keys), None)
    across = [run.point.values[keys.index(driver)] if driver else run.number for run in scatter.runs]
    values = [check.value or 0.0 for check in scatter.checks]
    axes.scatter(across, values, s=12, c=[_COLOURS[check.verdict] for check in scatter.checks], alpha=0.8)
    for limit in _limits(scatter.requirement):
        axes.axhline(limit, color=_COLOURS["fail"], linestyle="--", linewidth=1)
    axes.set(title=first.label[:_LONGEST_TITLE], xlabel=driver or "run", ylabel=first.metric)
    axes.locator_params(nbins=4)


def _limits(requirement: RequirementSection) -> list[float]:
    """A requirement over time may have no violation."""
    if not isinstance(requirement, MetricLimitSection):
        return [0.0]
    limits = (requirement.min, requirement.max, requirement.above, requirement.below)
    return [limit for limit in limits if limit is not None]
