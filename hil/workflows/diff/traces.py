"""Two runs' traces, overlaid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.core.report_items import Curve, Table, Timeline, TrendRow, Trends
from hil.core.signals import TIME
from hil.report.values import value_text
from hil.workflows.diff.stored import StoredRun
from hil.workflows.diff.tables import label

# The table has every signal that differs. A case's plots show this many, and a page's this many in all.
_MOST_PER_CASE = 12
_MOST_PLOTTED = 120

# A case in which nothing differs shows this many signals.
_MOST_UNCHANGED = 2

_Trace = Mapping[str, FloatArray]


@dataclass(frozen=True)
class ComparedTraces:
    """How the traces of two runs differ."""

    compared: int
    """How many signals both have, over all cases."""
    differences: Table
    trends: list[Trends]
    remarks: list[str]
    """What could not be compared."""


@dataclass(frozen=True)
class _Signal:
    """One signal in both runs."""

    name: str
    difference: FloatArray
    """B less A, at each tick of A that B reaches. It is NaN where just one of them has no value."""
    relative_size: float
    """The largest difference, as a fraction of the span that the two cover."""


def compare_traces(a: StoredRun, b: StoredRun) -> ComparedTraces:
    """Compare each case that both runs have. The signals that differ most are plotted first."""
    cases = [case for case in a.case_names if case in b.case_names]
    remarks = _only_in_one(
        "cases", [case or "(unnamed)" for case in a.case_names], [c or "(unnamed)" for c in b.case_names]
    )
    rows = []
    trends: list[Trends] = []
    compared = 0
    room = _MOST_PLOTTED
    for case in cases:
        first = a.trace(case)
        second = b.trace(case)
        of_case = f"In the case {case}: " if case else ""
        if min(len(first.get(TIME, ())), len(second.get(TIME, ()))) < 2:
            remarks.append(f"{of_case}One of the runs has no trace, so no signal was compared.")
            continue
        remarks += [of_case + remark for remark in _remarks(first, second)]
        signals = [_compare(name, first, second) for name in first if name in second and name != TIME]
        signals.sort(key=lambda signal: -signal.relative_size)
        compared += len(signals)
        differing = [signal for signal in signals if signal.relative_size]
        rows += [_row(case, signal, first[TIME]) for signal in differing]
        plotted = (differing[:_MOST_PER_CASE] or signals[:_MOST_UNCHANGED])[:room]
        room -= len(plotted)
        timeline = Timeline(_sample_time_s(first))
        trends += [_trends(case, signal, first, second, timeline, _unit(a, signal.name)) for signal in plotted]
    caption = f"Up to {_MOST_PER_CASE} signals of a case are plotted, those that differ most for their span first."
    header = ("Signal", "Largest difference", "At", "First differs at")
    return ComparedTraces(compared, Table("Signals that differ", tuple(rows), header, caption), trends, remarks)


def _only_in_one(kind: str, first: list[str], second: list[str]) -> list[str]:
    alone = {"A": [name for name in first if name not in second], "B": [name for name in second if name not in first]}
    return [
        f"Not compared: the {kind} that only {run} has, {', '.join(names)}." for run, names in alone.items() if names
    ]


def _sample_time_s(trace: _Trace) -> float:
    return float(trace[TIME][-1] / (len(trace[TIME]) - 1))


def _have_same_ticks(first: _Trace, second: _Trace) -> bool:
    return bool(first[TIME][1] == second[TIME][1])


def _remarks(first: _Trace, second: _Trace) -> list[str]:
    remarks = _only_in_one("signals", list(first), list(second))
    if not _have_same_ticks(first, second):
        remarks.append("The sample times differ, so B is interpolated to the ticks of A.")
    if first[TIME][-1] != second[TIME][-1]:
        remarks.append(
            f"The traces are compared up to {duration_text(min(first[TIME][-1], second[TIME][-1]))}, where one ends."
        )
    return remarks


def _compare(name: str, first: _Trace, second: _Trace) -> _Signal:
    time_s = first[TIME][first[TIME] <= second[TIME][-1]]
    before = first[name][: len(time_s)]
    is_aligned = _have_same_ticks(first, second) and len(second[name]) >= len(time_s)
    after = second[name][: len(time_s)] if is_aligned else np.interp(time_s, second[TIME], second[name])
    with np.errstate(all="ignore"):
        is_same = (before == after) | (np.isnan(before) & np.isnan(after))
        difference = np.where(is_same, 0.0, after - before)
        relative_size = np.abs(difference).max() / np.ptp([before, after])
    return _Signal(name, difference, 0.0 if is_same.all() else float(relative_size) if relative_size > 0 else np.inf)


def _row(case: str, signal: _Signal, time_s: FloatArray) -> tuple[str, ...]:
    worst = int(np.abs(signal.difference).argmax())
    first = int((signal.difference != 0).argmax())
    largest = signal.difference[worst]
    size = "one has no value" if np.isnan(largest) else value_text(float(largest))
    return label((case, signal.name)), size, f"{time_s[worst]:.12g} s", f"{time_s[first]:.12g} s"


def _unit(run: StoredRun, name: str) -> str:
    return str(run.settings.get(f"signals.{name}.unit", ""))


def _trends(case: str, signal: _Signal, first: _Trace, second: _Trace, timeline: Timeline, unit: str) -> Trends:
    name = signal.name
    curves = (Curve("A", first[name]), Curve("B", second[name], "dashed", _sample_time_s(second)))
    rows = [TrendRow(f"{name}, {unit}" if unit else name, curves)]
    if signal.relative_size:
        rows.append(TrendRow("difference", (Curve("B − A", signal.difference),)))
    title = label((case, name)) + ("" if signal.relative_size else ": no difference")
    return Trends(title, "", tuple(rows), timeline)
