"""The loops' margins and frequency responses: measured, beside the model's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hil.analysis.examination import Examination
from hil.analysis.margins.measurement import BreakPoint, MarginTest
from hil.analysis.margins.sensitivity import Margins
from hil.analysis.metrics import margins as margin_metrics
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.durations import duration_text
from hil.core.report_items import Table
from hil.core.requirements import MetricLimit
from hil.core.result import Result
from hil.core.rig import Rig
from hil.report.charts import Chart, PageItem
from hil.report.loop_charts import LoopResponse, loop_chart, robust_stability_chart
from hil.report.values import value_text
from hil.report.wording import loop_named, metric_parts

_HEADINGS = ("Gain, dB", "Phase, °", "Delay, s", "Peak sensitivity", "Disk")
_UNCERTAINTY = "± is the whole uncertainty, at 99%."
_MODEL = "The model is the designed controller on the linear plant, without any loop's gain and delay keys."

# Each takes about 50 kB.
_MOST_PLOTS = 16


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
) -> list[PageItem]:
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


def margin_limit_charts(examination: Examination, limit: MetricLimit) -> list[Chart]:
    """Plot the loop at the break point that set a margin, with a requirement's limit drawn."""
    rig = examination.rig
    _, subject, figure = metric_parts(limit.metric)
    loop = loop_named(rig, subject) if subject else None
    points = [
        (place, point)
        for test in examination.margin_tests
        if isinstance(test, MarginTest)
        for place, point in test.break_points.items()
        if loop is None or place in (*rig.sensors_of(loop), loop.output)
    ]
    if not points or figure not in Margins._fields:
        return []
    worst = max if figure == "peak_sensitivity" else min
    place, point = worst(points, key=lambda entry: getattr(entry[1].margins, figure))
    bounds = [bound for bound in (limit.min, limit.above, limit.max, limit.below) if bound is not None]
    limits = [(figure, bound) for bound in bounds]
    return [loop_chart(f"The loop broken at {place}", rig.sample_time_s, _measured(point), None, limits)]


def predicted_margin_items(predictions: Mapping[str, Prediction], sample_time_s: float) -> list[PageItem]:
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
) -> list[PageItem]:
    """Show |W·K·S| of the design model, and its peak. The peak is None where that model's loop is unstable."""
    row = (margin_metrics.ROBUST_STABILITY, "unstable" if peak is None else value_text(peak))
    table = Table("Robust stability of the model, not measured", (row,))
    return [table] if peak is None else [table, robust_stability_chart(omega_rad_s, weighted, sample_time_s)]


def _distinct(points: Mapping[str, BreakPoint]) -> dict[str, BreakPoint]:
    """A single loop's sensor shares its actuator's measurement, which is shown once."""
    first_places: dict[int, str] = {}
    for place, point in points.items():
        first_places.setdefault(id(point), place)
    return {place: points[place] for place in first_places.values()}


def _least_robust(plots: Sequence[tuple[float, Chart]]) -> list[Chart]:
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


def _measured(point: BreakPoint) -> LoopResponse:
    return LoopResponse(point.omega_rad_s, point.sensitivity, point.margins, point.uncertainty)


def _plot(title: str, sample_time_s: float, point: BreakPoint | None, prediction: Prediction | None) -> Chart:
    model = LoopResponse(prediction.omega_rad_s, prediction.sensitivity, prediction.margins) if prediction else None
    return loop_chart(title, sample_time_s, _measured(point) if point else None, model)
