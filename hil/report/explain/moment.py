"""What the explanations of all kinds of requirement share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.core.record import Record
from hil.core.report_items import Curve, Focus, TrendRow, Trends
from hil.core.requirements import Requirement
from hil.report.values import quantity_text

# On each side of a moment, its plot opens with this fraction of the scenario, but within these numbers of ticks.
_CONTEXT_FRACTION = 0.15
_FEWEST_CONTEXT_TICKS = 20
_MOST_CONTEXT_TICKS = 200


@dataclass(frozen=True)
class Moment:
    """The curves that a requirement was judged on, and the tick that decided it."""

    rows: Sequence[TrendRow]
    caption: str
    tick: int | None = None
    """None where the whole window counts alike."""
    marks: tuple[tuple[str, float], ...] = ()
    """Other ticks that matter, each with its label."""
    deadlines: tuple[tuple[str, float], ...] = ()
    """Limits in time: a label, and a tick."""

    def trends(self, record: Record, window: slice) -> Trends:
        """Plot it, opening on the moment or else on the requirement's window."""
        tick_s = record.sample_time_s
        start, stop = window.start, window.stop
        if self.tick is not None:
            ticks = [self.tick, *(tick for _, tick in (*self.marks, *self.deadlines))]
            context = np.clip(_CONTEXT_FRACTION * record.scenario_ticks, _FEWEST_CONTEXT_TICKS, _MOST_CONTEXT_TICKS)
            context = max(context, _CONTEXT_FRACTION * (max(ticks) - min(ticks)))
            start, stop = min(ticks) - context, max(ticks) + context
        focus = Focus(
            time_s=None if self.tick is None else self.tick * tick_s,
            start_s=float(start * tick_s),
            end_s=float(stop * tick_s),
            marks=tuple((label, tick * tick_s) for label, tick in self.marks),
            deadlines=tuple((label, tick * tick_s) for label, tick in self.deadlines),
        )
        return Trends("", self.caption, tuple(self.rows), focus=focus)


def in_window(record: Record, window: slice, values: FloatArray | float) -> FloatArray:
    """Return a curve that has these values in a window, and a gap everywhere else."""
    curve = np.full(max(record.scenario_ticks, window.stop), np.nan)
    curve[window] = values
    return curve


def with_limits(row: TrendRow, limits: Sequence[FloatArray], label: str = "limit") -> TrendRow:
    """Draw some limits into a row."""
    return replace(row, curves=(*row.curves, *(Curve(label, values, "limit") for values in limits)))


def window_text(requirement: Requirement) -> str:
    """Return the words that follow the limit of a requirement that has a window."""
    if requirement.window_s is None:
        return ""
    start_s, end_s = requirement.window_s
    return f" from {duration_text(start_s)} to {duration_text(end_s)}"


def closeness_text(headroom: float, unit: str) -> str:
    """Say how far inside its limit a value lay or, for a negative headroom, how far beyond."""
    if not np.isfinite(headroom):
        return ""
    if headroom == 0:
        return "at the limit"
    size = abs(headroom)
    amount = duration_text(size) if unit == "s" else quantity_text(float(f"{size:.3g}"), unit)
    return f"{amount} to spare" if headroom > 0 else f"{amount} beyond the limit"
