"""One offline HTML page: a verdict, requirements, then tables and plots."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hil.core.report_items import Plot, Table
from hil.core.result import Result
from hil.report.assets import content_policy, plotting_scripts, template
from hil.report.charts import PageItem
from hil.report.plot_data import PlotData
from hil.report.requirement_rows import Explanation, RequirementRow, requirement_row
from hil.report.values import value_text, verdict_text

__all__ = ["CaseSection", "page", "value_text"]

_MEANINGS = {
    "pass": "Every requirement was measured and holds.",
    "fail": "It was tested and failed.",
    "error": "The test could not be done. This is not a pass.",
}

# The banner of a run with hundreds of cases should still fit on a screen.
_MOST_PROBLEMS = 20


@dataclass(frozen=True)
class CaseSection:
    """One case's part of a page."""

    name: str
    lead: Sequence[str]
    items: Sequence[PageItem]
    result: Result
    explanations: Mapping[str, Explanation] = field(default_factory=dict)
    """By the id of each requirement."""


def page(
    title: str,
    lead: Sequence[str],
    items: Sequence[PageItem],
    result: Result | None = None,
    cases: Sequence[CaseSection] = (),
    *,
    explanations: Mapping[str, Explanation] | None = None,
    acceptance: Table | None = None,
) -> str:
    """Write a page that needs no other file. All text is escaped. A page with no trends or charts has no script.

    Args:
        title: Its heading.
        lead: The paragraphs under the verdict. Empty ones are left out.
        items: The tables and plots at its end.
        result: Gives the verdict and, unless there are `cases`, the table of requirements.
        cases: Each gets a row of an overview, and a section.
        explanations: Of the requirements of `result`, by their ids.
        acceptance: What was tested. It ends the page, above lines for signatures.
    """
    rows = _requirement_rows(result, explanations or {}, "") if result and not cases else []
    case_rows = {case.name: _requirement_rows(case.result, case.explanations, case.name) for case in cases}
    plots = PlotData()
    body = template("body.html").render(
        title=title,
        lead=lead,
        items=items,
        result=result,
        cases=cases,
        rows=rows,
        case_rows=case_rows,
        explained=_explained_problems({"": rows, **case_rows}),
        acceptance=acceptance,
        meanings=_MEANINGS,
        most_problems=_MOST_PROBLEMS,
        kind_of=lambda item: type(item).__name__,
        add_plot=plots.add,
        png_base64=_png_base64,
        verdict_text=verdict_text,
    )
    scripts = plotting_scripts("report.js") if plots else ()
    return template("page.html").render(
        title=f"{title}: {result.verdict}" if result else title,
        body=body,
        data=plots.document() if plots else None,
        scripts=scripts,
        policy=content_policy(scripts),
    )


def _requirement_rows(result: Result, explanations: Mapping[str, Explanation], case: str) -> list[RequirementRow]:
    return [
        requirement_row(check, explanations.get(check.id), anchor=f"requirement-{case}-{position}")
        for position, check in enumerate(result.requirements)
    ]


def _explained_problems(rows_by_case: Mapping[str, Sequence[RequirementRow]]) -> dict[str, RequirementRow]:
    """Return the row that puts a problem in plain words, by the text of that problem in the run's result."""
    return {
        f"{case}/{row.check}" if case else str(row.check): row
        for case, rows in rows_by_case.items()
        for row in rows
        if row.summary
    }


def _png_base64(plot: Plot) -> str:
    from hil.report.picture import png

    return base64.b64encode(png(plot)).decode()
