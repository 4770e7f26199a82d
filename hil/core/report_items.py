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
    """A still picture that draws itself. Text is drawn as it is: `$` starts no formula."""

    title: str
    caption: str
    draw: Callable[[Figure], None]
    height_in: float = 3.2


@dataclass(frozen=True)
class Curve:
    """A value for each tick of a scenario."""

    label: str
    values: FloatArray
    style: Literal["solid", "dashed", "dotted", "faint", "limit"] = "solid"
    sample_time_s: float | None = None
    """Where it is not that of the time axis."""


@dataclass(frozen=True)
class TrendRow:
    """Curves that share a vertical axis."""

    label: str
    curves: tuple[Curve, ...]
    scale: Literal["linear", "log"] = "linear"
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
    changes: tuple[tuple[str, float], ...] = ()
    """What a flag or a mode changed to, and when."""


@dataclass(frozen=True)
class Focus:
    """The moment at which some trends open."""

    time_s: float | None
    """None where no one moment decides."""
    start_s: float
    end_s: float
    marks: tuple[tuple[str, float], ...] = ()
    """Other times that matter, such as a trigger, each with its label."""
    deadlines: tuple[tuple[str, float], ...] = ()
    """Limits in time, each with its label."""


@dataclass(frozen=True)
class Trends:
    """Rows of curves on one time axis."""

    title: str
    caption: str
    rows: tuple[TrendRow, ...]
    timeline: Timeline | None = None
    """A run's report supplies it. With none, the axis counts ticks."""
    focus: Focus | None = None
    """With none, the zoom is linked with that of all other trends on the same timeline."""


ReportItem = Table | Plot | Trends
