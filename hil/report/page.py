"""One offline HTML page: a verdict, requirements, then tables and plots."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hil.core.report_items import Exhibit, Panel
from hil.core.result import Result
from hil.rigfile.base import duration_text

_WIDTH_IN, _DPI = 9.6, 110
_STYLE = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": "cycler(color=['#1f5fa8', '#d9731a', '#2e8b57', '#8a4fb0', '#777777'])",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "#e6e6e6",
    "legend.framealpha": 0.85,
    "lines.linewidth": 1.3,
}


def page(title: str, lead: Sequence[str], exhibits: Sequence[Exhibit], result: Result | None = None) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(png=lambda panel: base64.b64encode(png(panel)).decode(), shown=value_text)
    environment.tests["panel"] = lambda exhibit: isinstance(exhibit, Panel)
    return environment.get_template("page.html").render(title=title, lead=lead, exhibits=exhibits, result=result)


def png(panel: Panel) -> bytes:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # A glyph that the font lacks is drawn as a box, which is no reason to trouble the user.
        warnings.simplefilter("ignore")
        figure = Figure(figsize=(_WIDTH_IN, panel.height_in), layout="constrained")
        panel.draw(figure)
        for axes in figure.axes:
            legend = axes.get_legend()
            labels = (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts)
            for text in (*labels, *(legend.get_texts() if legend else ())):
                text.set_parse_math(False)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


def value_text(value: float | None, metric: str = "", uncertainty: float | None = None) -> str:
    if value is None:
        return "not measured"
    if math.isinf(value):
        return "never" if metric.endswith("settling_s") else "unbounded"
    text = f"{value:.0f}" if value == round(value) or abs(value) >= 1e4 else f"{value:.4g}"
    text += f" ± {float(f'{uncertainty:.2g}'):g}" if uncertainty else ""
    is_time = metric.endswith("_s") and not metric.endswith("_per_s")
    return f"{text} ({duration_text(value)})" if is_time and value >= 120 else text
