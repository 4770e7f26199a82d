"""Signals that each have their own time stamps, and their merging into common rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hil.core.durations import duration_text
from hil.storage.logs import Floats, LogProblem
from hil.storage.logs.time_order import SUMMER_TIME_ENDS, TimedRows, in_time_order, with_first_step


@dataclass(frozen=True)
class Series:
    """One signal as it was logged. The arrays run over its rows.

    Attributes:
        label: Its name for the user.
        unit: Its unit, or empty.
        time_s: Each row's time. Signals that share a time column share this very array.
        values: Each row's value, or NaN.
        is_bad: Whether the logger marked the row as bad. A blank cell is not: it may only mean "no change".
        lines: Each row's line number in the file.
    """

    label: str
    unit: str
    time_s: Floats
    values: Floats
    is_bad: NDArray[np.bool_]
    lines: NDArray[np.int64]


@dataclass(frozen=True)
class Extract:
    """The signals that were asked of a file.

    Attributes:
        series: The signals, in the order asked.
        row_count: The rows of data in the file.
        dropped_lines: The lines that were of no use, by cause.
        notes: A sentence for the user on each change that was made.
    """

    series: list[Series]
    row_count: int
    dropped_lines: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def common_rows(series: Sequence[Series], input_count: int, notes: list[str]) -> TimedRows:
    """Put signals side by side, with NaN where one has no value at another's stamp.

    Args:
        series: The signals, inputs first.
        input_count: How many are inputs. The rows start when all of those are known.
        notes: Gains a sentence on each change that was made.
    """
    first = series[0]
    if all(signal.time_s is first.time_s for signal in series):
        values = np.array([signal.values for signal in series])
        is_bad = np.array([signal.is_bad for signal in series])
        return with_first_step(TimedRows(first.time_s, values, first.lines, is_bad), input_count, notes)

    ordered = _each_in_time_order(series, input_count, notes)
    densest = max(ordered, key=len)
    times_s = [_snapped(rows.time_s, densest.time_s) for rows in ordered]
    moved_s = max(np.abs(time_s - rows.time_s).max() for time_s, rows in zip(times_s, ordered, strict=True))
    if moved_s:
        notes.append(f"The signals' stamps differ, and were moved together by up to {duration_text(moved_s)}.")

    all_times_s = np.unique(np.concatenate(times_s))
    values = np.full((len(series), len(all_times_s)), np.nan)
    is_bad = np.zeros(values.shape, bool)
    lines = np.zeros(len(all_times_s), np.int64)
    for signal, (time_s, rows) in enumerate(zip(times_s, ordered, strict=True)):
        positions = np.searchsorted(all_times_s, time_s)
        values[signal, positions] = rows.values[0]
        is_bad[signal, positions] = rows.is_bad[0]
        lines[positions] = rows.lines

    start_s = max((time_s[0] for time_s in times_s[:input_count]), default=0.0)
    for output, time_s in zip(series[input_count:], times_s[input_count:], strict=True):
        if time_s[-1] <= start_s:
            raise LogProblem(f"{output.label} ends before every input has begun. Export them over the same time")
    return TimedRows(all_times_s, values, lines, is_bad).select(all_times_s >= start_s)


def _each_in_time_order(series: Sequence[Series], input_count: int, notes: list[str]) -> list[TimedRows]:
    """Sort each signal, with its time counted from the earliest stamp of all."""
    origin_s = min(signal.time_s.min() for signal in series)
    ordered = []
    clock_changes = set()
    for position, signal in enumerate(series):
        own_notes: list[str] = []
        rows = TimedRows(signal.time_s, signal.values[None], signal.lines, signal.is_bad[None])
        if position < input_count:
            rows = with_first_step(rows, 1, own_notes)
        ordered.append(in_time_order(rows, own_notes, origin_s))
        clock_changes.add(sum(SUMMER_TIME_ENDS in note for note in own_notes))
        notes.extend(f"{signal.label}: {note}" for note in own_notes)
    if len(clock_changes) > 1:
        raise LogProblem("the clock goes back an hour in only some of the signals. Give --time-zone")
    return ordered


def _snapped(time_s: Floats, reference_s: Floats) -> Floats:
    """Move each time to the nearest reference time, unless that is more than half a usual step away."""
    if len(reference_s) < 2:
        return time_s
    midpoints_s = (reference_s[1:] + reference_s[:-1]) / 2
    nearest_s = reference_s[np.searchsorted(midpoints_s, time_s)]
    is_near = np.abs(nearest_s - time_s) <= np.median(np.diff(reference_s)) / 2
    return np.where(is_near, nearest_s, time_s)
