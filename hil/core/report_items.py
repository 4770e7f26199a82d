"""The tables and plots that a report is made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hil.core.arrays import FloatArray


@dataclass(frozen=True)
class Table:
    """A table of text. With no header, its rows are pairs of a name and a value."""

    title: str
    rows: tuple[tuple[str, ...], ...]
    header: tuple[str, ...] = ()
    caption: str = ""


@dataclass(frozen=True)
class Plot:
    """A figure that draws itself. Text is drawn as it is: `$` starts no formula."""

    title: str
    caption: str
    draw: Callable[[Figure], None]
    height_in: float = 3.2


@dataclass(frozen=True)
class Curve:
    """A value for each tick of a scenario."""

    label: str
    values: FloatArray
    style: Literal["solid", "dashed", "dotted", "faint"] = "solid"


@dataclass(frozen=True)
class TrendRow:
    """Curves that share a vertical axis."""

    label: str
    curves: tuple[Curve, ...]
    scale: Literal["linear", "log", "symlog"] = "linear"
    least_span: float = 0.0
    """The axis covers at least this much, so that a constant is not drawn as its round-off."""
    levels: tuple[float, ...] = ()
    """Limits, drawn as horizontal lines."""
    tick_labels: tuple[tuple[float, str], ...] = ()
    """For a flag or an enumeration: each code, and its label."""


@dataclass(frozen=True)
class Timeline:
    """The time axis of a scenario, and what happened along it."""

    sample_time_s: float
    faults: tuple[tuple[str, float, float], ...] = ()
    """The label, start and end of each, in seconds."""
    violations: tuple[tuple[str, float], ...] = ()
    """The id of each broken requirement over time, and when it was first broken."""


@dataclass(frozen=True)
class Trends:
    """Rows of curves on one time axis."""

    title: str
    caption: str
    rows: tuple[TrendRow, ...]
    timeline: Timeline | None = None
    """A run's report supplies it. With none, the axis counts ticks."""


ReportItem = Table | Plot | Trends
