"""The loops' margins and frequency responses: measured, beside the model's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.analysis.examination import Examination
from hil.analysis.margins.measurement import BreakPoint, MarginTest
from hil.analysis.margins.sensitivity import Margins
from hil.analysis.metrics import margins as margin_metrics
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.durations import duration_text
from hil.core.report_items import Plot, ReportItem, Table
from hil.core.result import Result
from hil.core.rig import Rig
from hil.report.time_plots import RED
from hil.report.values import value_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEADINGS = ("Gain, dB", "Phase, °", "Delay, s", "Peak sensitivity", "Disk")
_UNCERTAINTY = "± is the whole uncertainty, at 99%."
_MODEL = "The model is the designed controller on the linear plant, without any loop's gain and delay keys."
_BODE = "The open loop L. The dotted circle is |L| = 1; the loop is at its limit where L passes through −1."

_MOST_PLOTS = 6
_GREY = "#777777"
_MODEL_STYLE = {"label": "model", "color": "#f0b27a", "linewidth": 3.0}
_MEASURED_STYLE = {"label": "measured", "linewidth": 1.0}

# The plots cover the frequencies at which the loop's gain lies between these.
_LOWEST_GAIN_DB = -50
_HIGHEST_GAIN_DB = 40

# Of a measurement's fine grid, this many points are drawn. The first few lie below the lowest line of the multisine.
_DRAWN_FREQUENCIES = 4000
_FIRST_DRAWN = 8

# With a sample time of this or more, frequencies are per minute.
_SLOW_SAMPLE_TIME_S = 30


@dataclass(frozen=True)
class Prediction:
    """What a linear model says of the loop broken at one place, with all others closed."""

    omega_rad_s: FloatArray
    sensitivity: ComplexArray
    margins: Margins | None
    """None where the closed loop is unstable."""
    is_stability_checked: bool = True


def measured_margin_items(
    examination: Examination, result: Result, predictions: Mapping[str, Prediction]
) -> list[ReportItem]:
    """Show each loop's margins, and then those at each break point of each operating point."""
    rig = examination.rig
    outcomes = zip(examination.stability.points, examination.margin_tests, strict=False)
    tests = {point.operating_tick: test for point, test in outcomes if isinstance(test, MarginTest)}
    if not tests:
        return predicted_margin_items(predictions, rig.sample_time_s)

    tables = [_loop_table(rig, result)] if len(rig.loops) > 1 else []
    plots = []
    for tick, test in tests.items():
        levels = f", with the levels of {duration_text(tick * rig.sample_time_s)}" if len(tests) > 1 else ""
        points = _distinct(test.break_points)
        tables.append(_break_point_table(f"Margins at each break point{levels}", points, predictions))
        for place, point in points.items():
            title = f"Bode and Nyquist plots, broken at {place}{levels}"
            plots.append((point.margins.disk, _plot(title, rig.sample_time_s, point, predictions.get(place))))
    return [*tables, *_least_robust(plots)]


def predicted_margin_items(predictions: Mapping[str, Prediction], sample_time_s: float) -> list[ReportItem]:
    """Show the model's margins alone."""
    if not predictions:
        return []
    plots = []
    for place, prediction in predictions.items():
        plot = _plot(f"Bode and Nyquist plots of the model, broken at {place}", sample_time_s, None, prediction)
        plots.append((prediction.margins.disk if prediction.margins else 0.0, plot))
    return [_break_point_table("Margins of the model", {}, predictions), *_least_robust(plots)]


def robust_stability_items(
    omega_rad_s: FloatArray, weighted: FloatArray, peak: float | None, sample_time_s: float
) -> list[ReportItem]:
    """Show |W·K·S| of the design model, and its peak. The peak is None where that model's loop is unstable."""

    def draw(figure: Figure) -> None:
        unit, unit_s = _frequency_unit(sample_time_s)
        axes = figure.subplots()
        axes.semilogx(omega_rad_s * unit_s, weighted)
        axes.axhline(1, color=RED)
        axes.set(xlabel=unit, ylabel="|W·K·S|", xlim=(1e-4 * unit_s / sample_time_s, None))

    caption = "The loop is stable for every plant within the weight while the curve stays below 1."
    row = (margin_metrics.ROBUST_STABILITY, "unstable" if peak is None else value_text(peak))
    table = Table("Robust stability of the model, not measured", (row,))
    return [table] if peak is None else [table, Plot("The model's |W·K·S|", caption, draw, height_in=2.6)]


def _distinct(points: Mapping[str, BreakPoint]) -> dict[str, BreakPoint]:
    """A single loop's sensor shares its actuator's measurement, which is shown once."""
    first_places: dict[int, str] = {}
    for place, point in points.items():
        first_places.setdefault(id(point), place)
    return {place: points[place] for place in first_places.values()}


def _least_robust(plots: Sequence[tuple[float, Plot]]) -> list[Plot]:
    """Keep the plots with the smallest disk margins, in their order."""
    kept = sorted(range(len(plots)), key=lambda position: plots[position][0])[:_MOST_PLOTS]
    return [plots[position][1] for position in sorted(kept)]


def _loop_table(rig: Rig, result: Result) -> Table:
    def cells(prefix: str) -> list[str]:
        names = [prefix + figure for figure in Margins._fields]
        return [value_text(result.metrics.get(name), name, result.uncertainty.get(name)) for name in names]

    rows = [(loop.name, *cells(f"{margin_metrics.PREFIX}{loop.name}.")) for loop in rig.loops]
    rows.append(("worst of all", *cells(margin_metrics.PREFIX)))
    disk = margin_metrics.MULTILOOP_DISK
    multiloop = value_text(result.metrics.get(disk), disk, result.uncertainty.get(disk))
    caption = (
        "Measured on the target: each loop broken with all others closed, at the worse of its sensor and its actuator. "
        f"The disk margin for changes at all actuators at once is {multiloop}. {_UNCERTAINTY}"
    )
    return Table("Margins of each loop", tuple(rows), ("Loop", *_HEADINGS), caption)


def _break_point_table(title: str, points: Mapping[str, BreakPoint], predictions: Mapping[str, Prediction]) -> Table:
    rows = []
    for place in points or predictions:
        if point := points.get(place):
            cells = map(value_text, point.margins, Margins._fields, point.uncertainty)
            rows.append((place, "measured", *cells))
        if prediction := predictions.get(place):
            rows.append(("" if point else place, "model, not measured", *_predicted_cells(prediction)))
    sentences = [_UNCERTAINTY] if points else []
    if predictions:
        sentences.append(_MODEL)
    if not all(prediction.is_stability_checked for prediction in predictions.values()):
        sentences.append("Its stability was not checked: its poles could not be found.")
    if len(points or predictions) > _MOST_PLOTS:
        sentences.append(f"The {_MOST_PLOTS} with the smallest disk margins are plotted.")
    return Table(title, tuple(rows), ("Broken at", "Source", *_HEADINGS), " ".join(sentences))


def _predicted_cells(prediction: Prediction) -> list[str]:
    if prediction.margins is None:
        return ["unstable"] * len(_HEADINGS)
    return list(map(value_text, prediction.margins, Margins._fields))


def _frequency_unit(sample_time_s: float) -> tuple[str, float]:
    return ("rad/min", 60.0) if sample_time_s >= _SLOW_SAMPLE_TIME_S else ("rad/s", 1.0)


def _plot(title: str, sample_time_s: float, measured: BreakPoint | None, prediction: Prediction | None) -> Plot:
    curves: list[tuple[FloatArray, ComplexArray, dict[str, Any]]] = []
    if prediction:
        curves.append((prediction.omega_rad_s, _open_loop(prediction.sensitivity), _MODEL_STYLE))
    if measured:
        drawn = np.unique(np.geomspace(_FIRST_DRAWN, len(measured.sensitivity) - 1, _DRAWN_FREQUENCIES).astype(int))
        curves.append((measured.omega_rad_s[drawn], _open_loop(measured.sensitivity[drawn]), _MEASURED_STYLE))

    def draw(figure: Figure) -> None:
        unit, unit_s = _frequency_unit(sample_time_s)
        axes = figure.subplot_mosaic([["gain", "nyquist"], ["phase", "nyquist"]], width_ratios=[1.25, 1])
        lowest, highest = _band_rad_s(*curves[-1][:2])
        for omega_rad_s, open_loop, style in curves:
            band = (omega_rad_s >= lowest) & (omega_rad_s <= highest)
            axes["gain"].semilogx(omega_rad_s[band] * unit_s, _gain_db(open_loop[band]), **style)
            axes["phase"].semilogx(omega_rad_s[band] * unit_s, _phase_deg(open_loop[band]), **style)
            axes["nyquist"].plot(open_loop[band].real, open_loop[band].imag, **style)
        _add_guides(axes, unit)

    return Plot(title, _BODE, draw, height_in=4.0)


def _open_loop(sensitivity: ComplexArray) -> ComplexArray:
    with np.errstate(all="ignore"):
        return 1 / sensitivity - 1


def _gain_db(open_loop: ComplexArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.asarray(20 * np.log10(np.abs(open_loop)))


def _phase_deg(open_loop: ComplexArray) -> FloatArray:
    """Wrap the phase to (−360°, 0°], and break its line at each wrap."""
    phase_deg = np.degrees(np.angle(-open_loop)) - 180
    phase_deg[1:][np.abs(np.diff(phase_deg)) > 180] = np.nan
    return np.asarray(phase_deg)


def _band_rad_s(omega_rad_s: FloatArray, open_loop: ComplexArray) -> tuple[float, float]:
    gain_db = _gain_db(open_loop)
    visible = omega_rad_s[(gain_db > _LOWEST_GAIN_DB) & (gain_db < _HIGHEST_GAIN_DB)]
    band = visible if len(visible) > 1 else omega_rad_s
    return band[0], band[-1]


def _add_guides(axes: Mapping[str, Axes], unit: str) -> None:
    axes["gain"].axhline(0, color=_GREY, linewidth=0.8)
    axes["gain"].set(ylabel="gain, dB", ylim=(_LOWEST_GAIN_DB - 5, None))
    axes["gain"].legend()
    axes["phase"].axhline(-180, color=_GREY, linewidth=0.8)
    axes["phase"].set(xlabel=unit, ylabel="phase, degrees", yticks=range(-360, 1, 90))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes["nyquist"].plot(circle.real, circle.imag, ":", color=_GREY, linewidth=0.8)
    axes["nyquist"].plot(-1, 0, "+", color=RED, markersize=12)
    axes["nyquist"].set(xlim=(-2, 1.5), ylim=(-2, 1.5), aspect="equal", xlabel="real", ylabel="imaginary")
