"""One offline HTML page: a verdict, requirements, then tables and plots."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hil.core.report_items import Plot, ReportItem, Table, Trends
from hil.core.result import Result
from hil.report.time_plots import trends_plot
from hil.report.values import value_text, verdict_text

__all__ = ["CaseSection", "page", "png", "value_text"]

_WIDTH_IN = 9.6
_DOTS_PER_INCH = 110
_STYLE = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": "cycler(color=['#1f5fa8', '#d9731a', '#2e8b57', '#8a4fb0', '#777777', '#8c564b'])",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "#e6e6e6",
    "legend.framealpha": 0.85,
    "lines.linewidth": 1.3,
}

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
    items: Sequence[ReportItem]
    result: Result


def page(
    title: str,
    lead: Sequence[str],
    items: Sequence[ReportItem],
    result: Result | None = None,
    cases: Sequence[CaseSection] = (),
) -> str:
    """Write a page that needs no other file. All text is escaped.

    Args:
        title: Its heading.
        lead: The paragraphs under the verdict. Empty ones are left out.
        items: The tables and plots at its end.
        result: Gives the verdict and, unless there are `cases`, the table of requirements.
        cases: Each gets a row of an overview, and a section.
    """
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["png_base64"] = lambda item: base64.b64encode(png(item)).decode()
    environment.filters["value_text"] = value_text
    environment.filters["verdict_text"] = verdict_text
    environment.tests["table"] = lambda item: isinstance(item, Table)
    template = environment.get_template("page.html", globals={"meanings": _MEANINGS, "most_problems": _MOST_PROBLEMS})
    return template.render(title=title, lead=lead, items=items, result=result, cases=cases)


def png(item: Plot | Trends) -> bytes:
    """Draw a plot."""
    plot = trends_plot(item) if isinstance(item, Trends) else item
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # A glyph that the font lacks is drawn as a box, which is no reason to trouble the user.
        warnings.simplefilter("ignore")
        figure = Figure(figsize=(_WIDTH_IN, plot.height_in), layout="constrained")
        plot.draw(figure)
        _keep_text_plain(figure)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()


def _keep_text_plain(figure: Figure) -> None:
    """A `$` in a user's unit or name must start no formula. Only the numbers on a logarithmic axis need one."""
    for axes in figure.axes:
        legend = axes.get_legend()
        legend_texts = legend.get_texts() if legend else []
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts, *legend_texts):
            text.set_parse_math(False)
