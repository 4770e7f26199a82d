"""Report items that a browser draws, other than trends."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from hil.core.arrays import FloatArray
from hil.core.report_items import ReportItem

LineStyle = Literal["solid", "model", "guide", "limit", "gain", "phase", "sensitivity"]


@dataclass(frozen=True)
class Line:
    """A curve, broken at each NaN. One with no label stays out of the legend."""

    label: str
    x: FloatArray
    y: FloatArray
    style: LineStyle = "solid"
    is_uncertainty: bool = False
    """Whether it is drawn as a broad, pale band."""
    has_dot: bool = False
    """Whether its first point is marked."""


@dataclass(frozen=True)
class Axis:
    """One axis of a pane."""

    label: str
    low: float
    high: float
    is_log: bool = False
    tick_step: float | None = None


@dataclass(frozen=True)
class Pane:
    """Lines on one pair of axes. Panes of a chart that have the same horizontal axis zoom together."""

    x: Axis
    y: Axis
    lines: tuple[Line, ...]
    is_square: bool = False


@dataclass(frozen=True)
class Chart:
    """Some panes, with one legend."""

    title: str
    caption: str
    panes: tuple[Pane, ...]


@dataclass(frozen=True)
class Share:
    """One part of a budget."""

    name: str
    amount: str
    fraction: float
    """Of the whole. It is negative for a slack that is overdrawn."""
    source: str
    """Whether it was measured or estimated, and by whose clock."""


@dataclass(frozen=True)
class Budget:
    """How a whole is spent. The last share is what is left."""

    title: str
    caption: str
    shares: tuple[Share, ...]


PageItem = ReportItem | Chart | Budget
