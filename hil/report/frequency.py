"""The loop's frequency response and margins: measured, over the model's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hil.analysis.margins import figures
from hil.analysis.margins.estimate import Measured
from hil.core.report_items import Exhibit, Panel, Table
from hil.report.page import value_text
from hil.rigfile.rig import Rig
from hil.workflows.model_margins import ModelLoop

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODEL = "The model is the designed controller on the linear plant, without loop.gain and loop.delay."
_FLOOR_DB = -50


def frequency_exhibits(rig: Rig, measured: Measured | None, model: ModelLoop | None) -> list[Exhibit]:
    if measured is None and model is None:
        return []
    header, rows = ["Margin"], {name: [name] for name in figures.NAMES}
    if measured:
        header.append("Measured on the target")
        for name, row in rows.items():
            row.append(value_text(measured.figures.get(name), name, measured.uncertainty.get(name)))
    if model:
        header.append("Model, not measured")
        for name, row in rows.items():
            row.append(value_text(model.figures[name], name) if name in model.figures else "unstable")
    if rig.uncertainty is None:
        del rows[figures.ROBUST]
    caption = "± is 2.5 standard deviations. " * bool(measured) + _MODEL * bool(model)
    if model and model.stable is None:
        caption += " Its stability was not checked: the dead time is too long."
    table = Table("Margins", tuple(map(tuple, rows.values())), tuple(header), caption)
    caption = "The open loop L. The dotted circle is |L| = 1; the loop is at its limit where L passes through −1."
    return [table, Panel("Bode and Nyquist plots", caption, lambda figure: _draw(figure, rig, measured, model), 4.4)]


def robust_panel(rig: Rig, model: ModelLoop) -> Panel:
    def draw(figure: Figure) -> None:
        unit, seconds = _unit(rig)
        axes = figure.subplots()
        axes.semilogx(model.omega_rad_s * seconds, np.asarray(model.weighted))
        axes.axhline(1, color="#b42318")
        axes.set(xlabel=unit, ylabel="|W·K·S|", xlim=(1e-4 * seconds / rig.sample_time, None))

    return Panel("Robust stability, by the model", "The test (34) holds while the curve stays below 1.", draw, 2.6)


def _unit(rig: Rig) -> tuple[str, float]:
    return ("rad/min", 60.0) if rig.sample_time >= 30 else ("rad/s", 1.0)


def _draw(figure: Figure, rig: Rig, measured: Measured | None, model: ModelLoop | None) -> None:
    curves: list[tuple[figures.Grid, figures.Response, dict[str, Any]]] = []
    if model:
        curves.append((model.omega_rad_s, model.L, {"label": "model", "color": "#f0b27a", "lw": 3.0}))
    if measured:
        kept = np.unique(np.geomspace(8, len(measured.S) - 1, 4000).astype(int))
        with np.errstate(all="ignore"):
            curves.append((measured.omega_rad_s[kept], 1 / measured.S[kept] - 1, {"label": "measured", "lw": 1.0}))
    omega, L, _ = curves[-1]
    visible = omega[(np.abs(L) > 10 ** (_FLOOR_DB / 20)) & (np.abs(L) < 1e2)]
    low, high = (visible[0], visible[-1]) if len(visible) > 1 else (omega[0], omega[-1])
    axes, (unit, seconds) = figure.subplot_mosaic("GN;PN", width_ratios=[1.25, 1]), _unit(rig)
    for omega, L, style in curves:
        band = (omega >= low) & (omega <= high)
        # Wrapped to (−360°, 0°], with the line broken at each wrap.
        phase = np.degrees(np.angle(-L[band])) - 180
        phase[1:][np.abs(np.diff(phase)) > 180] = np.nan
        axes["G"].semilogx(omega[band] * seconds, 20 * np.log10(np.abs(L[band]) + 1e-30), **style)
        axes["P"].semilogx(omega[band] * seconds, phase, **style)
        axes["N"].plot(L[band].real, L[band].imag, **style)
    axes["G"].axhline(0, color="#777777", lw=0.8)
    axes["G"].set(ylabel="gain, dB", ylim=(_FLOOR_DB - 5, None))
    axes["G"].legend()
    axes["P"].axhline(-180, color="#777777", lw=0.8)
    axes["P"].set(xlabel=unit, ylabel="phase, degrees", yticks=range(-360, 1, 90))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes["N"].plot(circle.real, circle.imag, ":", color="#777777", lw=0.8)
    axes["N"].plot(-1, 0, "+", color="#b42318", ms=12)
    axes["N"].set(xlim=(-2, 1.5), ylim=(-2, 1.5), aspect="equal", xlabel="real", ylabel="imaginary")
