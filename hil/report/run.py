"""The tables and plots of one case of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hil.analysis.examination import Examination
from hil.analysis.metrics import signal as signal_metrics
from hil.core.durations import duration_text
from hil.core.record import Record, Stage
from hil.core.report_items import ReportItem, Table, Timeline, Trends
from hil.core.result import Result
from hil.core.rig import Rig
from hil.report import trends
from hil.report.charts import PageItem
from hil.report.frequency import Prediction, measured_margin_items
from hil.report.latency import latency_items
from hil.report.values import quantity_text, value_text
from hil.report.wording import metric_term

_SIGNAL_PREFIX = "signal."

# result.json has every metric. A table of a report has no more rows than this.
_MOST_ROWS = 200


def case_items(
    examination: Examination,
    result: Result,
    timeline: Timeline,
    *,
    extra_items: Sequence[ReportItem],
    predictions: Mapping[str, Prediction],
    robustness_items: Sequence[PageItem],
    origin: Mapping[str, str],
) -> list[PageItem]:
    """Describe a case that was run: trends, estimates, margins, latency, metrics and set-up.

    Args:
        examination: The case and its record.
        result: Its own result.
        timeline: What is marked on all its trends.
        extra_items: What its plant and its control algorithms add.
        predictions: The model's margins, by break point.
        robustness_items: The robust stability of the model.
        origin: The first rows of the set-up, which the record does not hold.
    """
    rig = examination.rig
    record = examination.record
    stability = examination.stability
    items: list[PageItem] = [
        *trends.signal_trends(rig, examination.case, record, result),
        *(trends.stability_test_trends(rig, record) if stability.instabilities or stability.doubts else []),
        *trends.estimate_trends(rig, record),
        *extra_items,
        *measured_margin_items(examination, result, predictions),
        *robustness_items,
        *latency_items(record, result),
        *_metric_tables(rig, result),
        _setup_table(rig, record, origin),
    ]
    return [
        replace(item, timeline=timeline) if isinstance(item, Trends) and not item.timeline else item for item in items
    ]


def _metric_tables(rig: Rig, result: Result) -> list[Table]:
    measured = {name: value for name, value in result.metrics.items() if value is not None}
    metric_rows = []
    for name, value in measured.items():
        if not name.startswith(_SIGNAL_PREFIX):
            term = metric_term(name, rig)
            metric_rows.append((term.words, quantity_text(value, term.unit, name, result.uncertainty.get(name)), name))
    signal_rows = []
    for name, signal in rig.signals.items():
        values = [measured.get(metric) for metric in signal_metrics.metric_names([name])]
        if any(value is not None for value in values):
            signal_rows.append((trends.axis_label(signal), *map(value_text, values)))
    tables = [
        _bounded_table(
            "Metrics", metric_rows, ("Metric", "Value", "Name"), "Those that were not measured are left out."
        ),
        _bounded_table(
            "Signals",
            signal_rows,
            ("Signal", *signal_metrics.FIGURES),
            "The metrics signal.NAME.*, of each true value over the scenario.",
        ),
    ]
    return [table for table in tables if table.rows]


def _bounded_table(title: str, rows: Sequence[tuple[str, ...]], header: tuple[str, ...], caption: str) -> Table:
    if len(rows) > _MOST_ROWS:
        caption += f" {len(rows) - _MOST_ROWS} more rows are in result.json."
    return Table(title, tuple(rows[:_MOST_ROWS]), header, caption)


def _setup_table(rig: Rig, record: Record, origin: Mapping[str, str]) -> Table:
    rows = {
        **origin,
        "Target": record.device.name,
        "Firmware identity, read from the device": record.device.identity,
        "Image SHA-256": record.device.image_sha256,
        "Time": f"real time at speed {record.speed:g}" if record.speed else "lockstep",
        "Clock": "the emulated board's" if record.device.has_board_time else None,
        "Scenario": f"{record.scenario_ticks:,} ticks of {duration_text(record.sample_time_s)}, seed {record.seed}",
    }
    for name, change in rig.path_changes.items():
        rows[f"Gain and delay at {name}"] = f"{change.gain:g}, {duration_text(change.delay_s)}"
    for segment in record.segments:
        if segment.stage is Stage.MULTISINE:
            length = f"{segment.stop - segment.start:,} ticks"
            rows[f"Last multisine at {segment.signal}"] = (
                f"{length}, period {segment.period:,}, peak {segment.size:.3g}"
            )
    rows["Started"] = record.started
    return Table("Set-up", tuple((name, value) for name, value in rows.items() if value))
