"""Reading one column of an earlier `trace.csv`, as a baseline."""

from __future__ import annotations

import codecs
import csv
import itertools
import math
from pathlib import Path
from typing import TextIO

import numpy as np

from hil.core.errors import nearest
from hil.core.record import BaselineTrace
from hil.core.signals import TIME


def read_baseline(path: Path, column: str) -> BaselineTrace:
    """Read a trace's times and one of its columns. Raise `ValueError`, with the cause and the line, if it is wrong."""
    if not path.is_file():
        raise ValueError("is no file. Give the trace.csv of an earlier run, relative to the rig file")
    try:
        with path.open("rb") as file:
            is_utf_16 = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        # Only the headings and the numbers are read, and those are ASCII in any code page.
        with path.open(encoding="utf-16" if is_utf_16 else "utf-8-sig", errors="replace", newline="") as text:
            return _parse(text, column)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from error
    except csv.Error as error:
        raise ValueError(f"is no CSV file: {error}") from error


def _parse(text: TextIO, column: str) -> BaselineTrace:
    # A spreadsheet may have saved it again, with semicolons and decimal commas.
    first_line = text.readline()
    delimiter = max(",;\t", key=first_line.count)
    rows = csv.reader(itertools.chain([first_line], text), delimiter=delimiter)
    headings = [heading.strip() for heading in next(filter(None, rows), [])]
    time_position = _position_of(TIME, headings)
    value_position = _position_of(column, headings)
    times_s: list[float] = []
    values = []
    for row in rows:
        if not any(cell.strip() for cell in row):
            continue
        if len(row) != len(headings):
            raise ValueError(f"line {rows.line_num} has {len(row)} cells, and there are {len(headings)} headings")
        if delimiter == ";":
            row = [cell.replace(",", ".") for cell in row]
        try:
            time_s = float(row[time_position])
            values.append(float(row[value_position].strip() or math.nan))
        except ValueError as error:
            raise ValueError(f"line {rows.line_num} holds something that is no number") from error
        if not math.isfinite(time_s) or (times_s and time_s <= times_s[-1]):
            raise ValueError(f"line {rows.line_num}: the times must rise")
        times_s.append(time_s)
    if not times_s:
        raise ValueError("has no rows")
    return BaselineTrace(np.array(times_s), np.array(values))


def _position_of(name: str, headings: list[str]) -> int:
    """A heading in other capitals will do, if there is no exact one."""
    matches = [position for position, heading in enumerate(headings) if heading == name]
    matches = matches or [position for position, heading in enumerate(headings) if heading.lower() == name.lower()]
    if not matches:
        raise ValueError(f"has no column {name} in its first row. {nearest(name, headings)}")
    if len(matches) > 1:
        raise ValueError(f"has two columns {name}")
    return matches[0]
