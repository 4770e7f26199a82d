"""Trends and charts as compact data, which `browser/plots.js` draws."""

from __future__ import annotations

import base64
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import SECONDS
from hil.core.report_items import Curve, Timeline, TrendRow, Trends
from hil.report.charts import Chart, Line
from hil.report.thinning import corner_ticks, extreme_ticks, fair_share
from hil.report.time_plots import time_unit

# A point takes 11 bytes of the page, so these take 2.6 MB. BokehJS takes 1.3 MB more.
_PAGE_POINTS = 240_000

# However many curves share a page, each keeps a point for every pixel or two.
_FEWEST_POINTS = 600

# Beyond this size a value has run away. It is drawn at this size, which a 32-bit float still holds.
_LARGEST_DRAWN = 1e30


@dataclass
class _Series:
    """The values of a curve, which several plots may show."""

    number: int
    values: FloatArray
    moments: set[int] = field(default_factory=set)


class PlotData:
    """Gathers all plots of one page."""

    def __init__(self, points: int = _PAGE_POINTS, first_tick: int = 0) -> None:
        """Start a page whose curves share some points, and begin at a tick."""
        self._first_tick = first_tick
        self._points = points
        self._plots: list[dict[str, Any]] = []
        self._series: dict[Hashable, _Series] = {}
        self._timelines: list[Timeline | None] = []

    def __len__(self) -> int:
        return len(self._plots)

    def add(self, item: Trends | Chart) -> int:
        """Add a plot, and return its number."""
        self._plots.append(self._trends(item) if isinstance(item, Trends) else _chart(item))
        return len(self._plots) - 1

    def document(self) -> dict[str, Any]:
        """Return all plots and their curves, ready for JSON. The longest curves are thinned to fit the page."""
        corners = [corner_ticks(series.values) for series in self._series.values()]
        most = max(fair_share(list(map(len, corners)), self._points), _FEWEST_POINTS)
        curves = []
        for series, ticks in zip(self._series.values(), corners, strict=True):
            is_thinned = len(ticks) > most
            kept = extreme_ticks(series.values, most, series.moments) if is_thinned else ticks
            curves.append(
                {
                    "ticks": None if len(kept) == len(series.values) else _base64(kept, "<u4"),
                    "values": _packed(series.values[kept]),
                    "is_thinned": is_thinned,
                }
            )
        return {"plots": self._plots, "series": curves}

    def _trends(self, trends: Trends) -> dict[str, Any]:
        timeline = trends.timeline or Timeline(sample_time_s=1.0)
        curves = [curve for row in trends.rows for curve in row.curves]
        end_s = max(len(curve.values) * (curve.sample_time_s or timeline.sample_time_s) for curve in curves)
        end_s += self._first_tick * timeline.sample_time_s
        unit = time_unit(end_s) if trends.timeline else "ticks"
        moments_s = [time_s for _, time_s in timeline.violations]
        if trends.focus and trends.focus.time_s is not None:
            moments_s.append(trends.focus.time_s)
        return {
            "kind": "trends",
            "first_tick": self._first_tick,
            "end_s": end_s,
            "unit": unit,
            "unit_s": SECONDS.get(unit, 1.0),
            "timeline": asdict(timeline),
            "focus": asdict(trends.focus) if trends.focus else None,
            "zoom_group": None if trends.focus else self._zoom_group(trends.timeline),
            "rows": [self._row(row, timeline, moments_s) for row in trends.rows],
        }

    def _zoom_group(self, timeline: Timeline | None) -> int:
        """Two cases may have equal timelines, and still each has its own zoom."""
        for number, known in enumerate(self._timelines):
            if timeline is not None and known is timeline:
                return number
        self._timelines.append(timeline)
        return len(self._timelines) - 1

    def _row(self, row: TrendRow, timeline: Timeline, moments_s: list[float]) -> dict[str, Any]:
        return {
            "label": row.label,
            "is_log": row.scale == "log" and any((curve.values > 0).any() for curve in row.curves),
            "least_span": row.least_span,
            "levels": [level for level in row.levels if abs(level) < _LARGEST_DRAWN],
            "tick_labels": row.tick_labels,
            "curves": [self._curve(curve, timeline, moments_s) for curve in row.curves],
        }

    def _curve(self, curve: Curve, timeline: Timeline, moments_s: list[float]) -> dict[str, Any]:
        values = np.asarray(curve.values, float)
        # Views of the same memory are stored once. The series keeps that memory from being used again.
        key = (values.__array_interface__["data"][0], values.shape, values.strides)
        series = self._series.setdefault(key, _Series(len(self._series), values))
        sample_time_s = curve.sample_time_s or timeline.sample_time_s
        series.moments.update(round(time_s / sample_time_s) - self._first_tick for time_s in moments_s)
        return {"label": curve.label, "style": curve.style, "series": series.number, "sample_time_s": sample_time_s}


def _chart(chart: Chart) -> dict[str, Any]:
    panes = [
        {"x": asdict(pane.x), "y": asdict(pane.y), "is_square": pane.is_square, "lines": list(map(_line, pane.lines))}
        for pane in chart.panes
    ]
    return {"kind": "chart", "panes": panes}


def _line(line: Line) -> dict[str, Any]:
    return vars(line) | {"x": _packed(line.x), "y": _packed(line.y)}


def _packed(values: FloatArray) -> dict[str, Any]:
    """Values are 32-bit floats above an offset, so that a small ripple on a large value is not rounded away."""
    values = np.clip(values, -_LARGEST_DRAWN, _LARGEST_DRAWN)
    known = values[~np.isnan(values)]
    offset = float(np.clip(0.0, known.min(), known.max())) if len(known) else 0.0
    return {"offset": offset, "float32": _base64(values - offset, "<f4")}


def _base64(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values, dtype).tobytes()).decode()
