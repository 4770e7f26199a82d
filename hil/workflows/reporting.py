"""Gathering what goes into the report of a run, and of a design."""

from __future__ import annotations

import importlib.metadata
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from firmware.runtime.registers import identity
from hil.analysis.examination import Examination
from hil.analysis.margins.sensitivity import stability_margins
from hil.analysis.metrics.margins import ROBUST_STABILITY
from hil.analysis.verdict import combine
from hil.catalog.assembly import Design
from hil.core.report_items import ReportItem, Table
from hil.core.result import GRAVEST_FIRST, Result
from hil.core.rig import Rig
from hil.report.acceptance import acceptance_table
from hil.report.charts import Budget, PageItem
from hil.report.explain import explain_requirements
from hil.report.frequency import Prediction, predicted_margin_items, robust_stability_items
from hil.report.page import CaseSection, page
from hil.report.run import case_items
from hil.report.trends import timeline
from hil.rigfile.document import dotted_keys, locate_errors
from hil.rigfile.load import RigFile
from hil.rigfile.setup import CaseSetup
from hil.storage.folder import make_folder
from hil.workflows.model_margins import ModelLoop, model_loops

if TYPE_CHECKING:
    from hil.workflows.run import CaseRun

_DESIGN_PAGE = "design.html"

# A browser takes about a tenth of a second for a plot. Once a report has this many, further cases get only tables.
_PLOT_BUDGET = 150
_NO_PLOTS = "This report has no room for this case's plots. To see them, run it alone, with --case {name}."

# A curve needs two points.
_FEWEST_TICKS = 2


@dataclass(frozen=True)
class ReportedCase:
    """What a report needs of one case, whether it has just run or was stored."""

    setup: CaseSetup
    target: str
    design: Design | None
    examination: Examination | None
    """None where the device could not be started."""
    result: Result
    remark: str = ""


@dataclass(frozen=True)
class DesignReport:
    """What models say of a design."""

    title: str
    description: str
    items: Sequence[PageItem]
    lead: str = "These figures come from models. Nothing here was measured on a target."

    def write(self, folder: Path) -> Path:
        """Write its page into a folder, and return the page's path."""
        path = make_folder(folder) / _DESIGN_PAGE
        path.write_text(page(self.title, [self.description, self.lead], self.items), "utf-8")
        return path


def design_report(setup: CaseSetup, design: Design) -> DesignReport:
    """Describe the plant's model, the control algorithms, and the margins that a linear model predicts."""
    schema = setup.schema
    with locate_errors(setup.source):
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
    """Write the HTML report of a run that has just ended."""
    cases = [
        ReportedCase(run.plan.setup, run.plan.target, run.plan.design, run.examination, run.result) for run in runs
    ]
    return report_page(rig_file, cases, result, importlib.metadata.version("hilrig"))


def report_page(rig_file: RigFile, cases: Sequence[ReportedCase], result: Result, version: str) -> str:
    """Write the report of a run that this version of hilrig made. Several cases get an overview and a section each."""
    schema = rig_file.schema
    lead = [schema.description, *dict.fromkeys(map(_what_was_tested, cases))]
    records = [case.examination.record for case in cases if case.examination]
    acceptance = acceptance_table(schema.name, rig_file.sha256, rig_file.case_names, records, result, version)
    if len(cases) == 1:
        (only,) = cases
        section = _case_section(only, _Models(), shows_model=True)
        title = f"{schema.name}, case {section.name}" if section.name else schema.name
        items = [*section.items, *_firmware_items(only.design)]
        return page(
            title, [*lead, *section.lead], items, result, explanations=section.explanations, acceptance=acceptance
        )
    common = next((case.design for case in cases if not case.setup.section.set), None)
    # The banner holds only so many problems, and a failure must not be crowded out by errors.
    problems = combine({case.setup.name: case.result for case in _gravest_first(cases)}).problems
    result = replace(result, problems=problems)
    return page(
        schema.name, lead, _firmware_items(common), result, _case_sections(cases, common), acceptance=acceptance
    )


class _Models:
    """The linear model of each design, worked out once however many cases share it."""

    def __init__(self) -> None:
        self._by_design: dict[int, dict[str, ModelLoop]] = {}

    def loops_of(self, design: Design | None, rig: Rig) -> dict[str, ModelLoop]:
        if design is None:
            return {}
        if id(design) not in self._by_design:
            self._by_design[id(design)] = model_loops(design, rig.uncertainty_weight)
        return self._by_design[id(design)]


def _gravest_first(cases: Sequence[ReportedCase]) -> list[ReportedCase]:
    return sorted(cases, key=lambda case: GRAVEST_FIRST.index(case.result.verdict))


def _case_sections(cases: Sequence[ReportedCase], common: Design | None) -> list[CaseSection]:
    """The cases with the gravest verdicts have the first claim to plots."""
    models = _Models()
    sections = {}
    plot_count = 0
    for case in _gravest_first(cases):
        # Among several cases, one that measures no margin would only repeat the model's.
        shows_model = case.examination is not None and case.examination.case.requires("margins.")
        section = _case_section(case, models, shows_model=shows_model)
        if case.design and (common is None or identity(case.design.kernel) != identity(common.kernel)):
            section = replace(section, items=[*section.items, *_firmware_items(case.design)])
        if plot_count >= _PLOT_BUDGET:
            section = _without_plots(section)
        plot_count += sum(not isinstance(item, Table | Budget) for item in section.items)
        plot_count += sum(len(explanation.items) for explanation in section.explanations.values())
        sections[section.name] = section
    return [sections[case.setup.name] for case in cases]


def _without_plots(section: CaseSection) -> CaseSection:
    return replace(
        section,
        lead=[*section.lead, _NO_PLOTS.format(name=section.name)],
        items=[item for item in section.items if isinstance(item, Table | Budget)],
        explanations={key: replace(explanation, items=()) for key, explanation in section.explanations.items()},
    )


def _case_section(case: ReportedCase, models: _Models, *, shows_model: bool) -> CaseSection:
    setup = case.setup
    examination = case.examination
    if examination is None or examination.record.scenario_ticks < _FEWEST_TICKS:
        return CaseSection(setup.name, _case_lead(case), [], case.result)
    record = examination.record
    extra_items = []
    if examination.is_scenario_whole:
        extra_items += setup.schema.plant.run_items(setup.plant_context, record)
        extra_items += case.design.run_items(record) if case.design else []
    loops = models.loops_of(case.design, examination.rig) if shows_model else {}
    events = timeline(examination.rig, examination.case, record, case.result)
    items = case_items(
        examination,
        case.result,
        events,
        extra_items=extra_items,
        predictions=_predictions(loops),
        robustness_items=_robust_stability_items(loops, setup.schema.sample_time),
        origin={"Plant": f"{setup.schema.plant.model}, simulated"},
    )
    explanations = explain_requirements(examination, case.result, events)
    return CaseSection(setup.name, _case_lead(case), items, case.result, explanations)


def _what_was_tested(case: ReportedCase) -> str:
    if case.examination is None:
        return f"Target: {case.target}."
    return f"Tested: {case.examination.record.device.description}"


def _case_lead(case: ReportedCase) -> list[str]:
    section = case.setup.section
    overrides = ", ".join(f"{key} = {value}" for key, value in dotted_keys(section.set).items())
    return [section.description, f"This case sets {overrides}." if overrides else "", case.remark]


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


def _robust_stability_items(loops: Mapping[str, ModelLoop], sample_time_s: float) -> list[PageItem]:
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
