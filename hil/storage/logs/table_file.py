"""The signals in a table, whether it has a column for each, or a row for each reading."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hil.storage.logs import Floats, LogProblem, Reading
from hil.storage.logs.numbers import split_cell_units, to_numbers, too_many_garbled
from hil.storage.logs.quality import has_bad_quality, is_no_value_code, quality_column
from hil.storage.logs.rows import Rows
from hil.storage.logs.series import Extract, Series
from hil.storage.logs.table import Body, Table
from hil.storage.logs.tags import find_tag, find_tag_columns, require_tag
from hil.storage.logs.time_column import MAX_QUOTED_LENGTH, find_time_columns, own_time_columns, read_time_s
from hil.storage.logs.zones import skipped_hours_s

# A few rows that do not fit the columns are dropped. The table has been misread if there is more than this for each
# row that fits, and more than a handful in all.
_MAX_MISSHAPEN_SHARE = 0.25
_ALWAYS_ALLOWED_MISSHAPEN = 5

# A cell in lower case that has a digit, and so was meant as a number. One such as 3.4e38 marks a bad reading instead.
_MEANT_AS_NUMBER = re.compile(r"^(?!.*\de\+?\d\d).*\d")

_HOUR_S = 3600.0


class _Place(NamedTuple):
    """Where a signal is: its rows, and its columns of values, of time and of quality."""

    label: str
    unit: str
    body: Body
    value: int
    time: tuple[int, ...]
    quality: int | None


class TableFile:
    """A text file or a sheet, which can be read once."""

    def __init__(self, rows: Rows, reading: Reading, wanted: Sequence[str]) -> None:
        self._reading = reading
        self._table = Table(rows, [*wanted, reading.time or ""], reading.decimal)
        self._tag_columns = find_tag_columns(self._table, wanted, find_time_columns(self._table, None, []))
        self._left_out_lines: dict[str, list[int]] = {}
        self._row_count = 0

    def has(self, name: str) -> bool:
        """Tell whether there is a tag or a column with this name, or a column with this number from 1."""
        if self._tag_columns:
            return find_tag(name, list(self._place_by_tag)) is not None
        return self._table.find(name) is not None

    def extract(self, names: Sequence[str]) -> Extract:
        """Read some signals, each with its time."""
        if self._tag_columns:
            places = [self._place_by_tag[require_tag(name, list(self._place_by_tag))] for name in names]
        else:
            places = self._places_in_columns(names)
        labels = [place.label for place in places]
        keys = [(id(place.body), place.value) for place in places]
        for label, key in zip(labels, keys, strict=True):
            if keys.count(key) > 1:
                raise LogProblem(f"{label} is named twice. A column can be only one signal")

        notes: list[str] = []
        numbers = [self._read_values(place, notes) for place in places]
        times_s = self._read_times_s(places, notes)
        # Signals that share their times must go on sharing the one array.
        known_times_s = {id(time_s): time_s[np.isfinite(time_s)] for time_s in times_s}
        shares_time = len(known_times_s) == 1
        series = []
        untimed_lines: set[int] = set()
        for signal, time_s in zip(numbers, times_s, strict=True):
            has_time = np.isfinite(time_s)
            # A column with its own time may simply be shorter than the others.
            is_lost = ~has_time & (shares_time | np.isfinite(signal.values))
            untimed_lines.update(signal.lines[is_lost].tolist())
            kept = {name: getattr(signal, name)[has_time] for name in ("values", "is_bad", "lines")}
            series.append(replace(signal, time_s=known_times_s[id(time_s)], **kept))
        dropped_lines = self._left_out_lines | {"with no readable time": sorted(untimed_lines)}
        return Extract(series, self._row_count, dropped_lines, notes)

    def _places_in_columns(self, names: Sequence[str]) -> list[_Place]:
        table = self._table
        columns = [table.column(name) for name in names]
        own_times = None if self._reading.time else own_time_columns(table, columns)
        times = own_times or [self._time_columns(columns)] * len(columns)
        qualities = [quality_column(table, column, columns) for column in columns]
        body = self._read_body([*columns, *qualities, *(column for time in times for column in time)])
        return [
            _Place(table.label(column), table.units[column], body, column, time, quality)
            for column, time, quality in zip(columns, times, qualities, strict=True)
        ]

    @cached_property
    def _place_by_tag(self) -> dict[str, _Place]:
        assert self._tag_columns
        tag_column, value_column, unit_column = self._tag_columns
        time = self._time_columns([tag_column, value_column])
        quality = quality_column(self._table, value_column, [value_column])
        body = self._read_body([*self._tag_columns, *time, quality])
        rows_by_tag = defaultdict(list)
        for row, tag in enumerate(body.cells[tag_column]):
            rows_by_tag[tag.strip()].append(row)

        places = {}
        for tag, rows in rows_by_tag.items():
            unit = self._table.units[value_column] if unit_column is None else body.cells[unit_column][rows[0]]
            places[tag] = _Place(tag, unit.strip(), body.select(rows), value_column, time, quality)
        return places

    def _time_columns(self, signal_columns: list[int]) -> tuple[int, ...]:
        columns = find_time_columns(self._table, self._reading.time, signal_columns)
        if not columns and not self._reading.sample_time_s:
            raise LogProblem("has no time column that is known as one. Give --time COLUMN, or --sample-time")
        return tuple(columns)

    def _read_body(self, columns: Sequence[int | None]) -> Body:
        body = self._table.read_body([column for column in columns if column is not None])
        misshapen = body.misshapen_lines
        if len(misshapen) > max(_MAX_MISSHAPEN_SHARE * len(body.lines), _ALWAYS_ALLOWED_MISSHAPEN):
            raise LogProblem(f"line {misshapen[0]} and {len(misshapen) - 1:,} more do not fit the columns")
        self._row_count = len(body.lines) + len(misshapen) + len(body.summary_lines)
        self._left_out_lines = {
            "with too many or too few cells": misshapen,
            "with a total or the header again": body.summary_lines,
        }
        return body

    def _read_times_s(self, places: list[_Place], notes: list[str]) -> list[Floats]:
        """Read each signal's time, and close the hour that summer time skips in all of them alike."""
        times_s: dict[tuple[int, tuple[int, ...]], Floats] = {}
        local_times_s = []
        for place in places:
            key = (id(place.body), place.time)
            if key in times_s:
                continue
            if place.time:
                times_s[key], is_local = read_time_s(self._table, place.body, place.time, self._reading)
                if is_local:
                    local_times_s.append(times_s[key])
            else:
                # Each row is one sample. A misshapen row counts too, so that it leaves a gap and shifts nothing.
                lines = place.body.lines
                samples = np.arange(len(lines)) + np.searchsorted(place.body.misshapen_lines, lines)
                times_s[key] = samples * np.float64(self._reading.sample_time_s)

        for before_s in reversed(skipped_hours_s(local_times_s) if local_times_s else []):
            for time_s in local_times_s:
                time_s[time_s > before_s] -= _HOUR_S
            notes.append(
                f"The clock skips an hour after {np.datetime64(int(before_s), 's')}: read as summer time's start. "
                "If it is a gap, give --time-zone UTC."
            )
        return [times_s[id(place.body), place.time] for place in places]

    def _read_values(self, place: _Place, notes: list[str]) -> Series:
        """Convert a signal's cells to numbers, with NaN for those that are marked as bad. Its time is left empty."""
        lines = np.array(place.body.lines, np.int64)
        try:
            cells, cell_unit = split_cell_units(place.body.cells[place.value])
            values = to_numbers(cells, self._table.decimal_hints)
        except LogProblem as problem:
            raise LogProblem(f"{place.label}: {problem}") from problem
        _check_numbers(place, cells, values)

        marks = {"a code for no value": is_no_value_code(values, self._reading.no_value)}
        if place.quality is not None:
            heading = self._table.label(place.quality)
            marks[f"a bad {heading}"] = has_bad_quality(heading, place.body.cells[place.quality], self._reading.good)
        is_bad = np.isnan(values)
        is_bad[is_bad] = [bool(cells[row].strip()) for row in np.flatnonzero(is_bad)]
        for cause, is_marked in marks.items():
            if is_marked.any():
                notes.append(f"{place.label}: rows with {cause}: {is_marked.sum():,}, from line {lines[is_marked][0]}.")
            is_bad |= is_marked
        values[is_bad] = np.nan
        if np.isnan(values).all():
            raise LogProblem(f"every value of {place.label} is marked as bad. Check --good and --no-value")
        return Series(place.label, place.unit or cell_unit, np.empty(0), values, is_bad, lines)


def _check_numbers(place: _Place, cells: list[str], values: Floats) -> None:
    """Refuse a signal that has no numbers, or too many that are garbled."""
    if np.isnan(values).all():
        text = next((cell for cell in cells if cell.strip()), None)
        if text is None:
            raise LogProblem(f"{place.label} has no numbers")
        raise LogProblem(f"{place.label} has no numbers, only text such as {text[:MAX_QUOTED_LENGTH]!r}")

    garbled_rows = [row for row in np.flatnonzero(np.isnan(values)) if _MEANT_AS_NUMBER.search(cells[row].lower())]
    if too_many_garbled(len(garbled_rows), len(cells)):
        first = garbled_rows[0]
        raise LogProblem(
            f"line {place.body.lines[first]}: {place.label} has {cells[first][:MAX_QUOTED_LENGTH]!r} and "
            f"{len(garbled_rows) - 1:,} more like it, which are not plain numbers. Check --decimal, and their units"
        )
