"""Gathering what goes into the report of a run, and of a design."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from firmware.runtime.registers import identity
from hil.analysis.margins.sensitivity import stability_margins
from hil.analysis.metrics.margins import ROBUST_STABILITY
from hil.analysis.verdict import combine
from hil.catalog.assembly import Design
from hil.core.report_items import ReportItem, Table
from hil.core.result import GRAVEST_FIRST, Result
from hil.report.frequency import Prediction, predicted_margin_items, robust_stability_items
from hil.report.page import CaseSection, page
from hil.report.run import case_items
from hil.rigfile.document import blaming, dotted_keys
from hil.rigfile.load import RigFile
from hil.rigfile.setup import CaseSetup
from hil.storage.folder import make_folder
from hil.workflows.model_margins import ModelLoop, model_loops

if TYPE_CHECKING:
    from hil.workflows.run import CaseRun

_DESIGN_PAGE = "design.html"

# A plot takes about half a second and 70 kB. Once a report has this many, further cases get only their tables.
_PLOT_BUDGET = 60
_NO_PLOTS = "This report has no room for this case's plots. To see them, run it alone, with --case {name}."

# A curve needs two points.
_FEWEST_TICKS = 2


@dataclass(frozen=True)
class DesignReport:
    """What models say of a design."""

    title: str
    description: str
    items: Sequence[ReportItem]
    lead: str = "These figures come from models. Nothing here was measured on a target."

    def write(self, folder: Path) -> Path:
        """Write its page into a folder, and return the page's path."""
        path = make_folder(folder) / _DESIGN_PAGE
        path.write_text(page(self.title, [self.description, self.lead], self.items), "utf-8")
        return path


def design_report(setup: CaseSetup, design: Design) -> DesignReport:
    """Describe the plant's model, the control algorithms, and the margins that a linear model predicts."""
    schema = setup.schema
    with blaming(setup.source):
        loops = model_loops(design, setup.plant_context.uncertainty_weight)
        items = [
            *schema.plant.design_items(setup.plant_context),
            *_firmware_items(design),
            *predicted_margin_items(_predictions(loops), schema.sample_time),
            *_robust_stability_items(loops, schema.sample_time),
        ]
    title = f"{schema.name}: design for the case {setup.name}" if setup.section.set else f"{schema.name}: design"
    return DesignReport(title, schema.description, items)


def run_report(rig_file: RigFile, runs: Sequence[CaseRun], result: Result) -> str:
    """Write the HTML report of a run: for several cases, an overview and then a section for each."""
    schema = rig_file.schema
    lead = [schema.description, *dict.fromkeys(map(_what_was_tested, runs))]
    if len(runs) == 1:
        (only,) = runs
        items = [*_case_items(rig_file, only, _Models()), *_firmware_items(only.plan.design)]
        name = only.plan.case.name
        title = f"{schema.name}, case {name}" if name else schema.name
        return page(title, [*lead, *_case_lead(only)], items, result)
    common = next((run.plan.design for run in runs if not run.plan.setup.section.set), None)
    # The banner holds only so many problems, and a failure must not be crowded out by errors.
    problems = combine({run.plan.case.name: run.result for run in _gravest_first(runs)}).problems
    sections = _case_sections(rig_file, runs, common)
    return page(schema.name, lead, _firmware_items(common), replace(result, problems=problems), sections)


class _Models:
    """The linear model of each design, worked out once however many cases share it."""

    def __init__(self) -> None:
        self._by_design: dict[int, dict[str, ModelLoop]] = {}

    def loops_of(self, run: CaseRun) -> dict[str, ModelLoop]:
        design = run.plan.design
        if design is None:
            return {}
        if id(design) not in self._by_design:
            self._by_design[id(design)] = model_loops(design, run.plan.rig.uncertainty_weight)
        return self._by_design[id(design)]


def _gravest_first(runs: Sequence[CaseRun]) -> list[CaseRun]:
    return sorted(runs, key=lambda run: GRAVEST_FIRST.index(run.result.verdict))


def _case_sections(rig_file: RigFile, runs: Sequence[CaseRun], common: Design | None) -> list[CaseSection]:
    """The cases with the gravest verdicts have the first claim to plots."""
    models = _Models()
    sections = {}
    plot_count = 0
    for run in _gravest_first(runs):
        name = run.plan.case.name
        design = run.plan.design
        lead = _case_lead(run)
        items = _case_items(rig_file, run, models)
        if design and (common is None or identity(design.kernel) != identity(common.kernel)):
            items += _firmware_items(design)
        tables = [item for item in items if isinstance(item, Table)]
        if plot_count >= _PLOT_BUDGET:
            lead.append(_NO_PLOTS.format(name=name))
            items = [*tables]
        plot_count += len(items) - len(tables)
        sections[name] = CaseSection(name, lead, items, run.result)
    return [sections[run.plan.case.name] for run in runs]


def _case_items(rig_file: RigFile, run: CaseRun, models: _Models) -> list[ReportItem]:
    examination = run.examination
    if examination is None or examination.record.scenario_ticks < _FEWEST_TICKS:
        return []
    setup = run.plan.setup
    extra_items = []
    if examination.is_scenario_whole:
        extra_items += setup.schema.plant.run_items(setup.plant_context, examination.record)
        extra_items += run.plan.design.run_items(examination.record) if run.plan.design else []
    # Among several cases, one that measures no margin would only repeat the model's.
    shows_model = len(rig_file.case_names) == 1 or examination.case.requires("margins.")
    loops = models.loops_of(run) if shows_model else {}
    return case_items(
        examination,
        run.result,
        extra_items=extra_items,
        predictions=_predictions(loops),
        robustness_items=_robust_stability_items(loops, setup.schema.sample_time),
        origin={"Rig file": rig_file.source, "Plant": f"{setup.schema.plant.model}, simulated"},
    )


def _what_was_tested(run: CaseRun) -> str:
    if run.examination is None:
        return f"Target: {run.plan.target}."
    return f"Tested: {run.examination.record.device.description}"


def _case_lead(run: CaseRun) -> list[str]:
    section = run.plan.setup.section
    overrides = ", ".join(f"{key} = {value}" for key, value in dotted_keys(section.set).items())
    return [section.description, f"This case sets {overrides}." if overrides else ""]


def _predictions(loops: Mapping[str, ModelLoop]) -> dict[str, Prediction]:
    predictions = {}
    for loop in loops.values():
        for place, sensitivity in loop.sensitivities.items():
            margins = None if loop.stable is False else stability_margins(loop.omega_rad_s, sensitivity)
            predictions[place] = Prediction(loop.omega_rad_s, sensitivity, margins, loop.stable is not None)
    # One loop through one sensor and one actuator is the same at both. The actuator comes last.
    if len(loops) == 1 and len(predictions) == 2:
        return dict([predictions.popitem()])
    return predictions


def _robust_stability_items(loops: Mapping[str, ModelLoop], sample_time_s: float) -> list[ReportItem]:
    items = []
    for loop in loops.values():
        if loop.weighted is not None:
            peak = loop.figures.get(ROBUST_STABILITY)
            items += robust_stability_items(loop.omega_rad_s, loop.weighted, peak, sample_time_s)
    return items


def _firmware_items(design: Design | None) -> list[ReportItem]:
    if design is None:
        return []
    rows = tuple(
        (port.name, f"±{port.peak:.4g}", f"{port.resolution:.2g}", _roundoff_text(design, port.name))
        for port in design.kernel.outputs
    )
    caption = "Proven at build time: no accumulator can wrap, for any input."
    fixed_point = Table("Fixed point", rows, ("Output", "Range", "Resolution", "Bound on round-off"), caption)
    return [*design.design_items(), fixed_point]


def _roundoff_text(design: Design, output: str) -> str:
    if design.roundoff is None:
        return "none: the algorithm is not linear"
    bound = design.roundoff[output]
    return f"{bound:.2g}" if math.isfinite(bound) else "none: it integrates"
