"""Drawing a still picture with matplotlib."""

from __future__ import annotations

import io
import warnings

import matplotlib
from matplotlib.figure import Figure

from hil.core.report_items import Plot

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


def png(plot: Plot) -> bytes:
    """Draw a plot."""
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
