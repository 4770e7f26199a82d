"""A log's chosen columns as even samples, with a count of all that was filled or dropped."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.core.errors import InputError
from hil.rigfile.base import SECONDS, duration_text
from hil.storage.logs import LogProblem, Reading
from hil.storage.logs.grid import Floats, Grid, even_grid
from hil.storage.logs.numbers import to_numbers
from hil.storage.logs.rows import open_rows
from hil.storage.logs.stamps import DAY_FIRST, MONTH_FIRST, number_unit, stamp_seconds, time_unit
from hil.storage.logs.table import Body, Table, folded

_TIME_NAME = re.compile(
    r"(elapsed|sample|run|local|utc)?[ _]?(time|date|date[ _/]?time|time[ _]?stamp|elapsed|zeit|tid|temps|datum|epoch"
    r"|seconds|minutes|hours|millis)([ _/,]*[(\[]?(in )?(s|secs?|seconds|ms|us|min|minutes|h|hours|d|days|utc)[)\]]?)?"
)
_SHORT_TIME_NAME = re.compile(r"t([ _/]*[(\[]?(s|ms|min|h)[)\]]?)?")
_MOST_GARBLED = 0.1
_MIDNIGHT = " 00:00:00"
"""What a workbook adds to a date."""


@dataclass(frozen=True)
class Column:
    label: str
    unit: str
    values: Floats
    """A value a sample. In a column that is not held, NaN where the log has none."""


@dataclass(frozen=True)
class Log:
    path: Path
    sample_time_s: float
    held: tuple[Column, ...]
    """Inputs: each keeps its last value across a blank."""
    measured: tuple[Column, ...]
    metrics: dict[str, float]
    notes: tuple[str, ...]

    @property
    def samples(self) -> int:
        return len((*self.held, *self.measured)[0].values)

    @property
    def summary(self) -> str:
        rows = f"{self.metrics['log.rows']:,.0f} rows"
        return f"{self.path.name}: {rows}, read as {self.samples:,} samples of {duration_text(self.sample_time_s)}."


class LogFile:
    """Opening it finds the table. `wanted` are names that may be among its columns. It can be read once."""

    def __init__(self, path: Path, reading: Reading, wanted: Sequence[str]) -> None:
        self.path, self._reading = path, reading
        given = reading.time_format
        if given and given not in (DAY_FIRST, MONTH_FIRST, *SECONDS) and "%" not in given:
            raise InputError(
                f"--time-format {given}: give {DAY_FIRST}, {MONTH_FIRST}, a unit (us, ms, s, min, h, d), "
                "or a pattern such as '%d/%m/%Y %H:%M'"
            )
        if reading.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {reading.decimal}: give . or ,")
        with self._blaming():
            self._table = Table(open_rows(path, reading), [*wanted, reading.time or ""])

    def has(self, name: str) -> bool:
        with self._blaming():
            return self._table.find(name) is not None

    def read(self, held: Sequence[str], measured: Sequence[str], tick_s: float | None = None) -> Log:
        """`tick_s` is the spacing that the caller needs. Without it, the user's or else the log's own is used."""
        table, reading, notes = self._table, self._reading, list[str]()
        with self._blaming():
            columns = [table.column(name) for name in (*held, *measured)]
            if twice := [column for column in columns if columns.count(column) > 1]:
                raise LogProblem(f"{table.label(twice[0])} is named twice. A column can be only one signal")
            stamps = self._time_columns(columns)
            if not stamps and not reading.sample_time_s:
                raise LogProblem("has no time column that is known as one. Give --time COLUMN, or --sample-time")
            body = table.body([*stamps, *columns])
            if len(body.misshapen) > max(len(body.lines) / 4, 5):
                raise LogProblem(
                    f"line {body.misshapen[0]} and {len(body.misshapen) - 1:,} more do not fit the columns"
                )
            values, lines = np.array([self._numbers(body, column) for column in columns]), np.array(body.lines, float)
            places = np.arange(len(lines)) + np.searchsorted(body.misshapen, lines)
            time_s = self._seconds(body, stamps) if stamps else places * (reading.sample_time_s or 1.0)
            dated = np.isfinite(time_s)
            is_held = [place < len(held) for place in range(len(columns))]
            grid = even_grid(time_s[dated], values[:, dated], is_held, lines[dated], tick_s or reading.sample_time_s)
        dropped = {
            "with too many or too few cells": body.misshapen,
            "with a total or the header again": body.other,
            "with no readable time": list(lines[~dated]),
        }
        for cause, lost in dropped.items():
            if lost:
                notes.append(f"Lines {cause} were dropped: {len(lost):,}, from line {lost[0]:.0f}.")
        blanks = np.isnan(values[:, dated]).sum(axis=1)
        for column, count, keeps in zip(columns, blanks, is_held, strict=True):
            fate = "filled with the value before" if keeps else "left out"
            notes += [f"{table.label(column)}: cells with no number were {fate}: {count:,}."] * bool(count)
        metrics = {
            "log.rows": len(lines) + len(body.misshapen) + len(body.other),
            "log.dropped_rows": sum(map(len, dropped.values())) + grid.repeats,
            "log.blank_cells": blanks.sum(),
            "log.gap_samples": grid.empty,
            "log.samples": grid.values.shape[1],
            "log.sample_time_s": grid.sample_time_s,
        }
        read = [
            Column(table.label(column), table.units[column], carried(row) if keeps else row)
            for column, row, keeps in zip(columns, grid.values, is_held, strict=True)
        ]
        counts = {name: float(value) for name, value in metrics.items()}
        parts = tuple(read[: len(held)]), tuple(read[len(held) :])
        return Log(self.path, grid.sample_time_s, *parts, counts, (*notes, *_grid_notes(grid)))

    def _time_columns(self, signals: Sequence[int]) -> list[int]:
        """One column, a date's and then a time of day's, or none."""
        table, given = self._table, self._reading.time
        if given and folded(given) == "none":
            return []
        free = [column for column in range(len(table.names)) if column not in signals]
        stamped = [column for column in free if table.holds_stamps(column)]
        clocks = [
            column for column in stamped if any(":" in c.removesuffix(_MIDNIGHT) for c in table.first_cells(column))
        ]
        dates = [column for column in stamped if column not in clocks]
        named = [
            column
            for pattern in (_TIME_NAME, _SHORT_TIME_NAME)
            for column in free
            if pattern.fullmatch(folded(table.names[column])) and (pattern is _TIME_NAME or self._rises(column))
        ]
        found = (
            [table.column(given)] if given else [column for column in named if column in stamped] or stamped or named
        )
        return [dates[0], clocks[0]] if dates and clocks and found[0] in (dates[0], clocks[0]) else found[:1]

    def _rises(self, column: int) -> bool:
        """T is as likely to be a temperature."""
        cells = self._table.first_cells(column)
        steps = np.diff(to_numbers(cells, self._reading.decimal, self._table.decimal_marks, self._table.separator))
        return bool(np.mean(steps > 0) > 0.8 and np.nanmedian(np.abs(steps / np.nanmedian(steps) - 1)) < 0.3)

    def _seconds(self, body: Body, stamps: list[int]) -> Floats:
        table, given, first = self._table, self._reading.time_format, stamps[0]
        cells = body.cells[first]
        if len(stamps) > 1:
            cells = [
                f"{date.removesuffix(_MIDNIGHT)} {clock}"
                for date, clock in zip(cells, body.cells[stamps[1]], strict=True)
            ]
        if table.holds_stamps(first) or "%" in (given or ""):
            time_s = stamp_seconds(cells, given)
        else:
            time_s = to_numbers(cells, self._reading.decimal, table.decimal_marks, table.separator)
            if np.isfinite(time_s).any():
                unit = given if given in SECONDS else time_unit(table.units[first], table.names[first])
                time_s = (time_s - np.nanmin(time_s)) * SECONDS[unit or number_unit(time_s)]
        unread = [row for row in np.flatnonzero(np.isnan(time_s)) if re.search(r"\d", cells[row])]
        if len(unread) > max(_MOST_GARBLED * len(cells), 2) or not np.isfinite(time_s).any():
            row = unread[0] if unread else 0
            raise LogProblem(
                f"line {body.lines[row]}: the time {cells[row][:40]!r} is not understood. Give --time-format with a "
                "pattern such as '%d/%m/%Y %H:%M', or --time none and --sample-time"
            )
        return time_s

    def _numbers(self, body: Body, column: int) -> Floats:
        table, cells = self._table, body.cells[column]
        try:
            values = to_numbers(cells, self._reading.decimal, table.decimal_marks, table.separator)
        except LogProblem as problem:
            raise LogProblem(f"{table.label(column)}: {problem}") from problem
        if np.isnan(values).all():
            example = next((f", only text such as {cell[:40]!r}" for cell in cells if cell.strip()), "")
            raise LogProblem(f"{table.label(column)} has no numbers{example}")
        garbled = [
            row for row in np.flatnonzero(np.isnan(values)) if re.search(r"^(?!.*\de\+?\d\d).*\d", cells[row].lower())
        ]
        if len(garbled) > max(_MOST_GARBLED * len(cells), 2):
            raise LogProblem(
                f"line {body.lines[garbled[0]]}: {table.label(column)} has {cells[garbled[0]][:40]!r} and "
                f"{len(garbled) - 1:,} more like it, which are not plain numbers. Check --decimal, and remove any unit"
            )
        return values

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except LogProblem as problem:
            raise InputError(f"{self.path}: {problem}") from problem
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from error


def carried(values: Floats) -> Floats:
    """Each NaN replaced by the last value before it, or else by the first after."""
    seen = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(seen, np.arange(len(values)), seen.argmax()))]


def _grid_notes(grid: Grid) -> list[str]:
    notes = list(grid.notes)
    if grid.repeats:
        notes.append(f"Rows that repeat a time stamp were merged, keeping the last value: {grid.repeats:,}.")
    if grid.empty:
        notes.append(f"Samples that fall in gaps, where inputs were filled and outputs left out: {grid.empty:,}.")
    return notes
