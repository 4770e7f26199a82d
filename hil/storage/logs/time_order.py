"""Putting a log's rows in order of time, with one row for each time stamp."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.storage.logs import Floats, LogProblem

SUMMER_TIME_ENDS = "read as summer time's end"

_HOUR_S = 3600.0
# Times are rounded to a microsecond, so that equal stamps stay equal whatever their unit was.
_TIME_DECIMALS = 6
# If a larger share of the rows repeat a stamp with other values, the stamps are coarser than the sampling.
_MAX_CONFLICTING_SHARE = 0.25


@dataclass(frozen=True)
class TimedRows:
    """A log's rows, as numbers. The last axis of each array runs over the rows.

    Attributes:
        time_s: Each row's time.
        values: For each signal, its value in each row, or NaN.
        lines: Each row's line number in the file.
        is_bad: For each signal, whether each row is marked as bad.
    """

    time_s: Floats
    values: Floats
    lines: NDArray[np.int64]
    is_bad: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.time_s)

    def select(self, index: slice | NDArray[Any]) -> TimedRows:
        """Take the rows that a slice, a mask or an array of positions picks."""
        return TimedRows(self.time_s[index], self.values[:, index], self.lines[index], self.is_bad[:, index])


def in_time_order(rows: TimedRows, notes: list[str], origin_s: float | None = None) -> TimedRows:
    """Make the time rise strictly, and append to `notes` a sentence on each change that this took.

    The time is then counted from `origin_s`, or else from the earliest row.
    """
    steps_s = np.diff(rows.time_s)
    origin_s = rows.time_s.min() if origin_s is None else origin_s
    rows = replace(rows, time_s=np.asarray(np.round(rows.time_s - origin_s, _TIME_DECIMALS)))
    if np.sum(steps_s < 0) > np.sum(steps_s > 0):
        rows = rows.select(slice(None, None, -1))
        notes.append("The rows run from newest to oldest, and were turned round.")
    if (np.diff(rows.time_s) > 0).all():
        return rows

    rows = _drop_exact_copies(rows)
    rows = _undo_clock_changes(rows, notes)
    backward_steps = np.sum(np.diff(rows.time_s) < 0)
    if backward_steps:
        notes.append(f"Rows were out of order in {backward_steps:,} places, and were sorted by time.")
    return _merge_equal_stamps(rows.select(np.argsort(rows.time_s, kind="stable")))


def with_first_step(rows: TimedRows, input_count: int, notes: list[str]) -> TimedRows:
    """Keep a step that is logged as two rows at the first stamp, by moving the row before it one usual step earlier."""
    time_s = rows.time_s.copy()
    starts_with_pair = len(rows) > 2 and time_s[0] == time_s[1] < time_s[2]
    if not (starts_with_pair and (np.abs(np.diff(rows.values[:input_count, :2])) > 0).any()):
        return rows
    time_s[0] -= np.median(np.diff(time_s[1:]))
    notes.append(f"An input steps at the first stamp, so line {rows.lines[0]} was taken as the sample before it.")
    return replace(rows, time_s=time_s)


def _drop_exact_copies(rows: TimedRows) -> TimedRows:
    """Keep the first of the rows that have the same time and values, as where two exports overlap."""
    # A NaN equals nothing, so infinity stands in for it.
    comparable = np.nan_to_num(np.vstack([rows.time_s, rows.values]), nan=np.inf)
    _, first_copies = np.unique(comparable, axis=1, return_index=True)
    return rows.select(np.sort(first_copies))


def _undo_clock_changes(rows: TimedRows, notes: list[str]) -> TimedRows:
    """Add the hour back where summer time ends: a local clock then goes back an hour, and runs through it again."""
    steps_s = np.diff(rows.time_s)
    usual_step_s = np.median(steps_s) if len(steps_s) else 0.0
    if usual_step_s >= _HOUR_S / 2:
        return rows

    time_s = rows.time_s.copy()
    goes_back_an_hour = np.abs(steps_s + _HOUR_S - usual_step_s) < usual_step_s / 2
    for row in np.flatnonzero(goes_back_an_hour):
        # One stray row would come with a jump forward, and a second export would start before the first.
        has_no_jump_forward = (steps_s[max(row - 1, 0) : row + 2] < 2 * usual_step_s).all()
        if has_no_jump_forward and time_s[row + 1] > time_s[0]:
            time_s[row + 1 :] += _HOUR_S
            notes.append(f"The clock goes back an hour at line {rows.lines[row + 1]}: {SUMMER_TIME_ENDS}.")
    return replace(rows, time_s=time_s)


def _merge_equal_stamps(rows: TimedRows) -> TimedRows:
    """Merge sorted rows that share a stamp, keeping each signal's last value there."""
    next_has_same_stamp = np.append(np.diff(rows.time_s) == 0, False)
    next_has_other_values = (np.abs(np.diff(rows.values)) > 0).any(axis=0)
    if np.sum(next_has_same_stamp[:-1] & next_has_other_values) > _MAX_CONFLICTING_SHARE * len(rows):
        first_line = rows.lines[next_has_same_stamp.argmax()]
        raise LogProblem(
            f"line {first_line}: this stamp and {next_has_same_stamp.sum() - 1:,} more come again with "
            "other values. If the stamps are too coarse, give --time none and --sample-time"
        )

    values = rows.values.copy()
    for row in np.flatnonzero(next_has_same_stamp):
        values[:, row + 1] = np.where(np.isnan(values[:, row + 1]), values[:, row], values[:, row + 1])
    return replace(rows, values=values).select(~next_has_same_stamp)
