"""A log's chosen columns as even samples, with a count of all that was filled or dropped."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.core.durations import SECONDS, duration_text
from hil.core.errors import InputError
from hil.storage.logs import Floats, LogProblem, Reading
from hil.storage.logs.dates import DateOrder
from hil.storage.logs.grid import Grid, Interpolation, even_grid
from hil.storage.logs.screening import hidden_moves, in_doubt, outliers
from hil.storage.logs.series import common_rows
from hil.storage.logs.source import open_source
from hil.storage.logs.stamps import is_pattern
from hil.storage.logs.time_order import TimedRows

# A note names the lines of at most this many outliers.
_MAX_NAMED_LINES = 10


@dataclass(frozen=True)
class Column:
    """One signal of a log.

    Attributes:
        label: Its name in the header, or else its number.
        unit: Its unit in the header, or empty.
        values: Its value at each sample. A measured signal is NaN where the log has none.
        before: For an input that steps between rows that share the earliest stamp, its value before that step.
    """

    label: str
    unit: str
    values: Floats
    before: float | None = None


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
            path: A text file, a workbook or an MDF file.
            reading: The user's options.
            wanted: Names that may be among its columns. They help to tell the header from a title.
        """
        _check_options(reading)
        self.path = path
        self._reading = reading
        with self._locate_errors():
            self._source = open_source(path, reading, wanted)

    def has(self, name: str) -> bool:
        """Tell whether there is a signal with this name, or a column with this number from 1."""
        with self._locate_errors():
            return self._source.has(name)

    def read(
        self, held: Sequence[str], measured: Sequence[str], tick_s: float | None = None, *, screen: bool = True
    ) -> Log:
        """Read some columns onto an even grid of samples.

        Args:
            held: The columns of inputs, which keep their value from one row until the next.
            measured: The columns of outputs, which are known only at their rows.
            tick_s: The sample time that the caller needs. Without it, the user's is used, or else the log's own.
            screen: Whether to leave out the outputs' samples that would mislead a fit.

        Returns:
            The columns, in the order given.
        """
        interpolations = [Interpolation.ZERO_ORDER_HOLD] * len(held) + [Interpolation.LINEAR] * len(measured)
        with self._locate_errors():
            extract = self._source.extract([*held, *measured])
            notes = [
                f"Lines {cause} were dropped: {len(lines):,}, from line {lines[0]}."
                for cause, lines in extract.dropped_lines.items()
                if lines
            ]
            notes += extract.notes
            rows = common_rows(extract.series, len(held), notes)
            grid = even_grid(rows, interpolations, tick_s or self._reading.sample_time_s)

        blank_counts = [np.isnan(series.values).sum() for series in extract.series]
        signals = []
        for index, series in enumerate(extract.series):
            is_input = index < len(held)
            values = carried(grid.values[index]) if is_input else grid.values[index].copy()
            before = _value_before_first_step(rows, index) if is_input else None
            signals.append(Column(series.label, series.unit, values, before))
            if blank_counts[index]:
                treatment = "filled with the value before" if is_input else "left out"
                notes.append(f"{series.label}: cells with no number were {treatment}: {blank_counts[index]:,}.")
        if screen:
            for output in signals[len(held) :]:
                notes += _leave_out_outliers(output, grid)
            notes += _leave_out_hidden_moves(signals[: len(held)], signals[len(held) :], grid)

        metrics = {
            "log.rows": extract.row_count,
            "log.dropped_rows": sum(map(len, extract.dropped_lines.values())) + grid.merged_rows,
            "log.blank_cells": sum(blank_counts),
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


def _value_before_first_step(rows: TimedRows, signal: int) -> float | None:
    """Return what a signal was before, if rows that share the earliest stamp show it stepping."""
    values = rows.values[signal, rows.time_s == rows.time_s.min()]
    values = values[np.isfinite(values)]
    if rows.time_s[0] > rows.time_s[-1]:
        values = values[::-1]
    return float(values[0]) if len(values) and values[0] != values[-1] else None


def _check_options(reading: Reading) -> None:
    time_format = reading.time_format
    if time_format and time_format not in (*DateOrder, *SECONDS) and not is_pattern(time_format):
        raise InputError(
            f"--time-format {time_format}: give {DateOrder.DAY_FIRST}, {DateOrder.MONTH_FIRST}, "
            "a unit (us, ms, s, min, h, d), or a pattern such as '%d/%m/%Y %H:%M'"
        )
    if reading.decimal not in (None, ".", ","):
        raise InputError(f"--decimal {reading.decimal}: give . or ,")


def _leave_out_outliers(output: Column, grid: Grid) -> list[str]:
    """Blank an output's outliers, and return a note that names their lines."""
    samples = outliers(output.values)
    if not len(samples):
        return []
    named = [f"{output.values[sample]:g} in line {grid.lines[sample]}" for sample in samples[:_MAX_NAMED_LINES]]
    if len(samples) > len(named):
        named.append(f"and {len(samples) - len(named):,} more")
    output.values[samples] = np.nan
    return [f"{output.label}: outliers were left out: {', '.join(named)}."]


def _leave_out_hidden_moves(inputs: list[Column], outputs: list[Column], grid: Grid) -> list[str]:
    """Blank the outputs while they respond to a move that fell in an outage, and return a note on each input."""
    is_silent = np.isnan(grid.values).all(axis=0)
    # A log that is mostly silent is written on change, and its silence means that nothing moved.
    is_outage = is_silent if is_silent.mean() < 0.5 else np.zeros_like(is_silent)
    notes = []
    for column, is_bad in zip(inputs, grid.is_bad, strict=False):
        moves = hidden_moves(column.values, is_bad | is_outage)
        for output in outputs if moves else []:
            is_lost = in_doubt(moves, column.values, output.values) & np.isfinite(output.values)
            output.values[is_lost] = np.nan
            if is_lost.any():
                notes.append(
                    f"{column.label} moved while it was not logged, first before line {grid.lines[moves[0].end]}. "
                    f"Samples of {output.label} that depend on just when were left out: {is_lost.sum():,}."
                )
    return notes
