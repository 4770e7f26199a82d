"""Finding a table's time, and reading it as seconds. It may be time stamps, or numbers in some unit."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from hil.core.durations import SECONDS
from hil.storage.logs import Floats, LogProblem, Reading
from hil.storage.logs.names import folded, split_unit
from hil.storage.logs.numbers import to_numbers, too_many_garbled
from hil.storage.logs.stamps import is_pattern, stamp_seconds
from hil.storage.logs.table import Body, Table

# An error message quotes at most this many characters of a cell.
MAX_QUOTED_LENGTH = 40

# A folded name that can only be the time's, such as "elapsed time (s)".
_TIME_NAME = re.compile(
    r"""
    (elapsed|sample|run|local|utc)? [ _]?
    (time|date|date[ _/]?time|time[ _]?stamp|elapsed|zeit|tid|temps|datum|epoch|seconds|minutes|hours|millis)
    ( [ _/,]* [(\[]? (in[ ])? (s|secs?|seconds|ms|us|min|minutes|h|hours|d|days|utc) [)\]]? )?
    """,
    re.VERBOSE,
)
# The name "t", with any unit of time. It is as likely to be a temperature, so its values must look like a time too.
_LETTER_T = re.compile(r"t([ _/]*[(\[]?(s|ms|min|h)[)\]]?)?")
# They do if more than this share of their steps are upward, and a typical step is this near the median.
_MIN_RISING_SHARE = 0.8
_MAX_STEP_SCATTER = 0.3

# A column that follows the stamps with their milliseconds, as FactoryTalk writes it.
_MILLISECOND_NAMES = ("millitm", "msec")

# What a workbook adds to a date that has no time of day.
_MIDNIGHT = " 00:00:00"

_UNIT_SPELLINGS = {
    "us": r"us|[µμ]s|micro(s|sec(ond)?s?)",
    "ms": r"ms(ec)?|milli(s|sec(ond)?s?)",
    "s": r"s|sec(ond)?s?|sek(unden)?",
    "min": r"min(ute)?[sn]?",
    "h": r"h|hrs?|hours?|stunden",
    "d": r"d|days?",
}

# A spreadsheet counts days from 1900. These counts are the years 1982 to 2064.
_SPREADSHEET_DAYS = (30_000, 60_000)
# Computers count from 1970. In each of these units, these counts are the years 1985 to 2128.
_UNIX_COUNTS = {"ms": (5e11, 5e12), "us": (5e14, 5e15)}


def find_time_columns(table: Table, given: str | None, signal_columns: Sequence[int]) -> list[int]:
    """Find the time: no column, one column, or several with the date, the time of day and the milliseconds.

    Args:
        table: The table.
        given: The column that the user named, or "none".
        signal_columns: The columns that are read as signals, and so are not the time.

    Returns:
        The columns, counted from 0.
    """
    if given and folded(given) == "none":
        return []
    unused = [column for column in range(len(table.names)) if column not in signal_columns]
    with_stamps = [column for column in unused if table.has_stamps(column)]
    named_as_time = _columns_named_as_time(table, unused)

    if given:
        best = table.column(given)
    else:
        with_both = [column for column in named_as_time if column in with_stamps]
        candidates = with_both or with_stamps or named_as_time
        if not candidates:
            return []
        best = candidates[0]

    times_of_day = [column for column in with_stamps if _has_time_of_day(table, column)]
    dates = [column for column in with_stamps if column not in times_of_day]
    columns = [best]
    if dates and times_of_day and best in (dates[0], times_of_day[0]):
        columns = [dates[0], times_of_day[0]]
    after = columns[-1] + 1
    if best in with_stamps and after in unused and folded(table.names[after]) in _MILLISECOND_NAMES:
        columns.append(after)
    return columns


def own_time_columns(table: Table, signal_columns: Sequence[int]) -> list[tuple[int, ...]] | None:
    """Find each signal's time, in a table with a time column for each tag. Return None for any other table."""
    unused = [column for column in range(len(table.names)) if column not in signal_columns]
    stamped = [column for column in unused if table.has_stamps(column) and _has_time_of_day(table, column)]
    counted = [column for column in unused if _is_named_as_a_tags_time(table, column)]
    clocks = [column for column in stamped or counted if _keeps_changing(table, column)]
    # Two clocks side by side, such as local time and UTC, are both for the whole row.
    if len(clocks) < 2 or 1 in np.diff(clocks):
        return None

    times_come_first = clocks[0] < min(signal_columns) and clocks[-1] < len(table.names) - 1
    if not times_come_first and clocks[-1] < max(signal_columns):
        return None
    found: list[tuple[int, ...]] = []
    for signal in signal_columns:
        if times_come_first or clocks[0] == 0:
            clock = max(column for column in clocks if column < signal)
        else:
            clock = min(column for column in clocks if column > signal)
        has_date_beside = clock > 0 and table.has_stamps(clock - 1)
        found.append((clock - 1, clock) if has_date_beside else (clock,))
    return found


def read_time_s(table: Table, body: Body, time_columns: Sequence[int], reading: Reading) -> tuple[Floats, bool]:
    """Read each row's time in seconds, with NaN where a row has none. Also tell whether it is a local clock's."""
    column, *more_columns = time_columns
    cells = body.cells[column]
    milliseconds = None
    if more_columns and not table.has_stamps(more_columns[-1]):
        milliseconds = to_numbers(body.cells[more_columns.pop()], table.decimal_hints)
    if more_columns:
        times_of_day = body.cells[more_columns[0]]
        cells = [f"{date.removesuffix(_MIDNIGHT)} {time}" for date, time in zip(cells, times_of_day, strict=True)]

    is_local = False
    if table.has_stamps(column) or is_pattern(reading.time_format):
        time_s, is_local = stamp_seconds(cells, reading.time_format, reading.time_zone)
    else:
        time_s = _counted_seconds(table, column, cells, reading.time_format)
    if milliseconds is not None:
        time_s += milliseconds * SECONDS["ms"]

    garbled_rows = [row for row in np.flatnonzero(np.isnan(time_s)) if re.search(r"\d", cells[row])]
    if too_many_garbled(len(garbled_rows), len(cells)) or not np.isfinite(time_s).any():
        row = garbled_rows[0] if garbled_rows else 0
        raise LogProblem(
            f"line {body.lines[row]}: the time {cells[row][:MAX_QUOTED_LENGTH]!r} is not understood. "
            "Give --time-format with a pattern such as '%d/%m/%Y %H:%M', or --time none and --sample-time"
        )
    return time_s, is_local


def _is_named_as_a_tags_time(table: Table, column: int) -> bool:
    """Tell whether a column is named like "Time.1", or "Flow time" beside "Flow", and its numbers run one way."""
    name = folded(table.names[column])
    for neighbour in table.names[max(column - 1, 0) : column] + table.names[column + 1 : column + 2]:
        tag = re.sub(r"[\W_]*valuey?$", "", folded(split_unit(neighbour).name))
        if tag and tag in name and _TIME_NAME.fullmatch(name.replace(tag, "", 1).strip(" _.-:")):
            name = "time"
    if not _TIME_NAME.fullmatch(name.rstrip("0123456789._ ")):
        return False
    steps = np.diff(to_numbers([cell for cell in table.first_cells(column) if cell], table.decimal_hints))
    return len(steps) > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) > _MIN_RISING_SHARE)


def _keeps_changing(table: Table, column: int) -> bool:
    """Tell a clock from a column such as the start of each batch."""
    cells = [cell for cell in table.first_cells(column) if cell]
    return len(set(cells)) > len(cells) / 2


def _columns_named_as_time(table: Table, columns: list[int]) -> list[int]:
    """List the columns whose names say that they are the time, the clearest names first."""
    names = {column: folded(table.names[column]) for column in columns}
    clearly_named = [column for column in columns if _TIME_NAME.fullmatch(names[column])]
    named_t = [column for column in columns if _LETTER_T.fullmatch(names[column]) and _rises_evenly(table, column)]
    return clearly_named + named_t


def _rises_evenly(table: Table, column: int) -> bool:
    steps = np.diff(to_numbers(table.first_cells(column), table.decimal_hints))
    if not np.mean(steps > 0) > _MIN_RISING_SHARE:
        return False
    scatter = np.nanmedian(np.abs(steps / np.nanmedian(steps) - 1))
    return bool(scatter < _MAX_STEP_SCATTER)


def _has_time_of_day(table: Table, column: int) -> bool:
    return any(":" in cell.removesuffix(_MIDNIGHT) for cell in table.first_cells(column))


def _counted_seconds(table: Table, column: int, cells: list[str], time_format: str | None) -> Floats:
    """Read a time that is plain numbers. Their unit is the user's, or else the header's, or else told by their size."""
    counts = to_numbers(cells, table.decimal_hints)
    if not np.isfinite(counts).any():
        return counts
    if time_format is not None and time_format in SECONDS:
        unit = time_format
    else:
        unit = _unit_at_end(table.units[column]) or _unit_at_end(table.names[column]) or _unit_by_size(counts)
    return np.asarray(counts * SECONDS[unit])


def _unit_at_end(text: str) -> str | None:
    """Find the unit of time that a text ends in, if any."""
    last_word = re.split(r"[\W_]+", text.casefold().strip(" ()[]."))[-1]
    for unit, spellings in _UNIT_SPELLINGS.items():
        if re.fullmatch(spellings, last_word):
            return unit
    return None


def _unit_by_size(counts: Floats) -> str:
    """Take a time with no unit as seconds, unless it can only be a finer count from 1970."""
    typical = np.nanmedian(counts)
    steps = np.abs(np.diff(counts[np.isfinite(counts)]))
    has_fractional_steps = len(steps) > 0 and 0 < np.median(steps) < 1
    earliest, latest = _SPREADSHEET_DAYS
    if earliest < typical < latest and has_fractional_steps:
        raise LogProblem(
            f"the time {typical:.10g} could be a spreadsheet's count of days, or seconds. "
            "Give --time-format d or --time-format s"
        )
    for unit, (earliest_count, latest_count) in _UNIX_COUNTS.items():
        if earliest_count < typical < latest_count:
            return unit
    return "s"
