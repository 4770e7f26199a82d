"""A log's chosen columns as even samples, with a count of all that was filled or dropped."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.core.durations import SECONDS, duration_text
from hil.core.errors import InputError
from hil.storage.logs import Floats, LogProblem, Reading
from hil.storage.logs.dates import DateOrder
from hil.storage.logs.grid import Interpolation, even_grid
from hil.storage.logs.numbers import to_numbers, too_many_garbled
from hil.storage.logs.source import open_rows
from hil.storage.logs.stamps import is_pattern
from hil.storage.logs.table import Body, Table
from hil.storage.logs.time_column import MAX_QUOTED_LENGTH, find_time_columns, read_time_s
from hil.storage.logs.time_order import TimedRows

# A few rows that do not fit the columns are dropped. The table has been misread if there is more than this for each
# row that fits, and more than a handful in all.
_MAX_MISSHAPEN_SHARE = 0.25
_ALWAYS_ALLOWED_MISSHAPEN = 5

# A cell in lower case that has a digit, and so was meant as a number. One such as 3.4e38 marks a bad reading instead.
_MEANT_AS_NUMBER = re.compile(r"^(?!.*\de\+?\d\d).*\d")


@dataclass(frozen=True)
class Column:
    """One signal of a log.

    Attributes:
        label: Its name in the header, or else its number.
        unit: Its unit in the header, or empty.
        values: Its value at each sample. A measured signal is NaN where the log has none.
    """

    label: str
    unit: str
    values: Floats


@dataclass(frozen=True)
class Log:
    """Some columns of a log, as evenly spaced samples.

    Attributes:
        path: The file.
        sample_time_s: The time between samples.
        held: The inputs. They follow a zero-order hold, so each keeps its last value across a gap.
        measured: The outputs, in which gaps are NaN.
        metrics: The counts of rows and samples, and of what was filled or dropped, by metric name.
        notes: A sentence for the user on each change that was made to the data.
    """

    path: Path
    sample_time_s: float
    held: tuple[Column, ...]
    measured: tuple[Column, ...]
    metrics: dict[str, float]
    notes: tuple[str, ...]

    @property
    def samples(self) -> int:
        """The number of samples in each column."""
        columns = self.held + self.measured
        return len(columns[0].values)

    @property
    def summary(self) -> str:
        """A sentence on how many rows gave how many samples."""
        rows = self.metrics["log.rows"]
        sample_time = duration_text(self.sample_time_s)
        return f"{self.path.name}: {rows:,.0f} rows, read as {self.samples:,} samples of {sample_time}."


class LogFile:
    """An open log, which can be read once. Every fault in it raises an `InputError` that names the file."""

    def __init__(self, path: Path, reading: Reading, wanted: Sequence[str]) -> None:
        """Open a log, and find its table.

        Args:
            path: A text file or an .xlsx workbook.
            reading: The user's options.
            wanted: Names that may be among its columns. They help to tell the header from a title.
        """
        _check_options(reading)
        self.path = path
        self._reading = reading
        with self._locate_errors():
            self._table = Table(open_rows(path, reading), [*wanted, reading.time or ""], reading.decimal)

    def has(self, name: str) -> bool:
        """Tell whether there is a column with this name, or with this number from 1."""
        with self._locate_errors():
            return self._table.find(name) is not None

    def read(self, held: Sequence[str], measured: Sequence[str], tick_s: float | None = None) -> Log:
        """Read some columns onto an even grid of samples.

        Args:
            held: The columns of inputs, which keep their value from one row until the next.
            measured: The columns of outputs, which are known only at their rows.
            tick_s: The sample time that the caller needs. Without it, the user's is used, or else the log's own.

        Returns:
            The columns, in the order given.
        """
        table = self._table
        interpolations = [Interpolation.ZERO_ORDER_HOLD] * len(held) + [Interpolation.LINEAR] * len(measured)
        with self._locate_errors():
            columns = self._find_columns([*held, *measured])
            body, all_rows = self._read_rows(columns)
            has_time = np.isfinite(all_rows.time_s)
            rows = all_rows.select(has_time)
            grid = even_grid(rows, interpolations, tick_s or self._reading.sample_time_s)

        dropped_lines = {
            "with too many or too few cells": body.misshapen_lines,
            "with a total or the header again": body.summary_lines,
            "with no readable time": all_rows.lines[~has_time].tolist(),
        }
        notes = [
            f"Lines {cause} were dropped: {len(lines):,}, from line {lines[0]}."
            for cause, lines in dropped_lines.items()
            if lines
        ]

        blank_counts = np.isnan(rows.values).sum(axis=1)
        signals = []
        for index, column in enumerate(columns):
            label = table.label(column)
            is_input = index < len(held)
            values = carried(grid.values[index]) if is_input else grid.values[index]
            signals.append(Column(label, table.units[column], values))
            if blank_counts[index]:
                treatment = "filled with the value before" if is_input else "left out"
                notes.append(f"{label}: cells with no number were {treatment}: {blank_counts[index]:,}.")

        metrics = {
            "log.rows": len(body.lines) + len(body.misshapen_lines) + len(body.summary_lines),
            "log.dropped_rows": sum(map(len, dropped_lines.values())) + grid.merged_rows,
            "log.blank_cells": blank_counts.sum(),
            "log.gap_samples": grid.gap_samples,
            "log.samples": grid.values.shape[1],
            "log.sample_time_s": grid.sample_time_s,
        }
        return Log(
            path=self.path,
            sample_time_s=grid.sample_time_s,
            held=tuple(signals[: len(held)]),
            measured=tuple(signals[len(held) :]),
            metrics={name: float(value) for name, value in metrics.items()},
            notes=(*notes, *grid.notes),
        )

    def _find_columns(self, names: Sequence[str]) -> list[int]:
        columns = [self._table.column(name) for name in names]
        for column in columns:
            if columns.count(column) > 1:
                raise LogProblem(f"{self._table.label(column)} is named twice. A column can be only one signal")
        return columns

    def _read_rows(self, columns: list[int]) -> tuple[Body, TimedRows]:
        """Read these columns and the time: as text, and as numbers."""
        table = self._table
        reading = self._reading
        time_columns = find_time_columns(table, reading.time, columns)
        if not time_columns and not reading.sample_time_s:
            raise LogProblem("has no time column that is known as one. Give --time COLUMN, or --sample-time")

        body = table.read_body([*time_columns, *columns])
        misshapen = body.misshapen_lines
        if len(misshapen) > max(_MAX_MISSHAPEN_SHARE * len(body.lines), _ALWAYS_ALLOWED_MISSHAPEN):
            raise LogProblem(f"line {misshapen[0]} and {len(misshapen) - 1:,} more do not fit the columns")

        values = np.array([_read_numbers(table, body, column) for column in columns])
        lines = np.array(body.lines, np.int64)
        if time_columns:
            time_s = read_time_s(table, body, time_columns, reading.time_format)
        else:
            # Each row is one sample. A misshapen row counts too, so that it leaves a gap and shifts nothing.
            samples = np.arange(len(lines)) + np.searchsorted(misshapen, lines)
            time_s = samples * np.float64(reading.sample_time_s)
        return body, TimedRows(time_s, values, lines)

    @contextmanager
    def _locate_errors(self) -> Iterator[None]:
        """Turn a fault in the log into an `InputError` that names the file."""
        try:
            yield
        except LogProblem as problem:
            raise InputError(f"{self.path}: {problem}") from problem
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from error


def carried(values: Floats) -> Floats:
    """Fill the gaps in a signal, as a zero-order hold would.

    Args:
        values: A value at each sample, with NaN in gaps.

    Returns:
        A copy in which each NaN is the last value before it. Those at the start take the first value.
    """
    has_value = np.isfinite(values)
    first_with_value = has_value.argmax()
    latest_with_value = np.maximum.accumulate(np.where(has_value, np.arange(len(values)), first_with_value))
    return values[latest_with_value]


def _check_options(reading: Reading) -> None:
    time_format = reading.time_format
    if time_format and time_format not in (*DateOrder, *SECONDS) and not is_pattern(time_format):
        raise InputError(
            f"--time-format {time_format}: give {DateOrder.DAY_FIRST}, {DateOrder.MONTH_FIRST}, "
            "a unit (us, ms, s, min, h, d), or a pattern such as '%d/%m/%Y %H:%M'"
        )
    if reading.decimal not in (None, ".", ","):
        raise InputError(f"--decimal {reading.decimal}: give . or ,")


def _read_numbers(table: Table, body: Body, column: int) -> Floats:
    """Convert a signal's cells to numbers, and refuse a column that has none or too many that are garbled."""
    label = table.label(column)
    cells = body.cells[column]
    try:
        values = to_numbers(cells, table.decimal_hints)
    except LogProblem as problem:
        raise LogProblem(f"{label}: {problem}") from problem

    if np.isnan(values).all():
        text = next((cell for cell in cells if cell.strip()), None)
        if text is None:
            raise LogProblem(f"{label} has no numbers")
        raise LogProblem(f"{label} has no numbers, only text such as {text[:MAX_QUOTED_LENGTH]!r}")

    garbled_rows = [row for row in np.flatnonzero(np.isnan(values)) if _MEANT_AS_NUMBER.search(cells[row].lower())]
    if too_many_garbled(len(garbled_rows), len(cells)):
        first = garbled_rows[0]
        raise LogProblem(
            f"line {body.lines[first]}: {label} has {cells[first][:MAX_QUOTED_LENGTH]!r} and "
            f"{len(garbled_rows) - 1:,} more like it, which are not plain numbers. Check --decimal, and remove any unit"
        )
    return values
