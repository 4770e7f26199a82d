"""Time stamps as seconds: dates in the usual spellings, times of day, or both."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hil.core.durations import SECONDS
from hil.storage.logs import Floats, LogProblem
from hil.storage.logs.dates import day_numbers
from hil.storage.logs.zones import by_zone_names, in_zone, split_zone_names

_MINUTE_S = 60
_HOUR_S = 3600
_DAY_S = SECONDS["d"]
_FIRST_DAY_OF_1970 = datetime.date(1970, 1, 1).toordinal()

# With this `--time-format`, a stamp such as 12:30 is minutes and seconds.
_MINUTES_FORMAT = "min"

# The start of a stamp in ISO 8601, which pandas reads far faster than the code here.
_ISO_DATE = re.compile(r"\d{4}-?\d\d-?\d\d")
# Its reading is accepted if it covers more than this share of the stamps. Otherwise they only start like ISO 8601.
_MIN_ISO_SHARE = 0.9

_TIME_OF_DAY = re.compile(
    r"""
    t? (?<!\d) (?P<hours>\d+) : (?P<minutes>\d\d)
    (?: : (?P<seconds>\d\d(?:[.,]\d+)?)
      | (?P<fraction>[.,]\d+)                   # 12:30.5, which is a stopwatch's minutes and seconds
    )?
    \s* (?P<am_pm>[ap]\.?m\.?)?
    \s* (?:z\b|utc|gmt)?
    (?: (?P<zone_sign>[-+]) (?P<zone_hours>\d\d) :? (?P<zone_minutes>\d\d)? $ )?
    """,
    re.VERBOSE,
)
# The end of a stamp that states its own offset from UTC.
_OFFSET = re.compile(r":\d\d[\d.,]*\s*([ap]m)?\s*(z|(utc|gmt)?[-+]\d\d(:?\d\d)?)$", re.IGNORECASE)
# Text with no time of day may be a date if it has two numbers.
_TWO_NUMBERS = re.compile(r"\d\D+\d")

# More distinct dates than this, over a century of days, are whole stamps whose time of day was not recognised.
_MAX_DISTINCT_DATES = 40_000

# A new month has begun if the day of the month falls by more than this. A smaller fall is a row out of order.
_NEW_MONTH_FALL_DAYS = 20
_SHORTEST_MONTH_DAYS = 28


def is_pattern(time_format: str | None) -> bool:
    """Tell whether a `--time-format` is a pattern such as "%d/%m/%Y %H:%M"."""
    return time_format is not None and "%" in time_format


def stamp_seconds(cells: Sequence[str], time_format: str | None, time_zone: str | None) -> tuple[Floats, bool]:
    """Convert time stamps to seconds, with NaN where a cell is no stamp.

    Returns:
        The seconds, from 1970 if the stamps have dates, and whether they are those of a local clock in no known zone.
    """
    texts = [cell.strip() for cell in cells]
    filled = [row for row, text in enumerate(texts) if text]
    time_s = np.full(len(texts), np.nan)
    if not filled:
        return time_s, False
    texts = [texts[row] for row in filled]
    zone_names: list[str] = []
    if not is_pattern(time_format):
        texts, zone_names = split_zone_names(texts)
    written_s = _as_written_s(texts, time_format)

    has_offset = bool(_OFFSET.search(texts[len(texts) // 2]))
    if has_offset:
        time_s[filled] = written_s
    elif time_zone:
        time_s[filled] = in_zone(written_s, time_zone)
    else:
        time_s[filled] = by_zone_names(written_s, zone_names) if zone_names else written_s
    return time_s, not (has_offset or time_zone or zone_names)


def _as_written_s(texts: list[str], time_format: str | None) -> Floats:
    if is_pattern(time_format):
        return _read_with_pandas(texts, time_format)
    if _ISO_DATE.match(texts[len(texts) // 2]):
        time_s = _read_with_pandas(texts, time_format)
        if np.isfinite(time_s).mean() > _MIN_ISO_SHARE:
            return time_s

    dates, times_of_day_s = zip(*(_split_stamp(text.casefold(), time_format) for text in texts), strict=True)
    time_s = np.array(times_of_day_s)
    is_stamp = np.isfinite(time_s)
    stamp_dates = [dates[row] for row in np.flatnonzero(is_stamp)]
    if all(date == "" or _is_day_of_month(date) for date in set(stamp_dates)):
        time_s[is_stamp] += _rollovers_s(stamp_dates, time_s[is_stamp], time_format)
    else:
        time_s[is_stamp] += _midnights_s(stamp_dates, time_format)
    return time_s


def _read_with_pandas(texts: list[str], time_format: str | None) -> Floats:
    """Read stamps by the user's pattern, or else as ISO 8601."""
    pattern = time_format if is_pattern(time_format) else "ISO8601"
    try:
        stamps = pd.to_datetime(pd.Series(texts), format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise LogProblem(f"--time-format {time_format}: {error}") from error
    return np.array((stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), float)


def _split_stamp(text: str, time_format: str | None) -> tuple[str, float]:
    """Split a stamp into its date, still as text, and its time of day in seconds, which is NaN if it is no stamp."""
    clock = _TIME_OF_DAY.search(text)
    if not clock:
        # A spreadsheet leaves midnight out.
        return text, 0.0 if _TWO_NUMBERS.search(text) else math.nan
    date = f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,-_")
    return date, _time_of_day_s(clock, time_format)


def _time_of_day_s(clock: re.Match[str], time_format: str | None) -> float:
    """Convert a match of `_TIME_OF_DAY` to seconds since midnight, in UTC if it has a zone."""
    is_stopwatch = clock["seconds"] is None and (clock["fraction"] or time_format == _MINUTES_FORMAT)
    if is_stopwatch:
        # The two numbers that look like hours and minutes are minutes and seconds.
        return _MINUTE_S * int(clock["hours"]) + int(clock["minutes"]) + _decimal(clock["fraction"])

    hours = int(clock["hours"])
    if clock["am_pm"]:
        hours %= 12
        if clock["am_pm"].startswith("p"):
            hours += 12
    local_s = _HOUR_S * hours + _MINUTE_S * int(clock["minutes"]) + _decimal(clock["seconds"])
    if not clock["zone_sign"]:
        return local_s
    zone_s = _HOUR_S * int(clock["zone_hours"]) + _MINUTE_S * int(clock["zone_minutes"] or 0)
    return local_s - zone_s if clock["zone_sign"] == "+" else local_s + zone_s


def _decimal(text: str | None) -> float:
    return float(text.replace(",", ".")) if text else 0.0


def _is_day_of_month(date: str) -> bool:
    return date.isdecimal() and len(date) <= 2


def _rollovers_s(dates: list[str], time_of_day_s: Floats, time_format: str | None) -> Floats:
    """Find what to add to stamps that start again from time to time: those with only a day of the month, or no date."""
    days = np.array([int(date or 0) for date in dates])
    if days.any():
        starts_month = np.diff(days) < -_NEW_MONTH_FALL_DAYS
        ended_month_days = np.where(starts_month, np.maximum(days[:-1], _SHORTEST_MONTH_DAYS), 0)
        days_in_earlier_months = np.concatenate([[0], ended_month_days]).cumsum()
        return np.asarray((days + days_in_earlier_months) * _DAY_S)

    cycle_s = float(_HOUR_S) if time_format == _MINUTES_FORMAT else _DAY_S
    starts_cycle = np.diff(time_of_day_s) < -cycle_s / 2
    return np.asarray(np.concatenate([[0], starts_cycle]).cumsum() * cycle_s)


def _midnights_s(dates: list[str], time_format: str | None) -> Floats:
    """Find when each date starts, in seconds from 1970. It is NaN for text that is no date."""
    distinct = set(dates)
    if len(distinct) > _MAX_DISTINCT_DATES:
        raise LogProblem(f"its time stamps, such as {min(distinct)}, are not understood. Give --time-format")
    day_by_date = day_numbers(distinct, time_format)
    return np.asarray(_DAY_S * (np.array([day_by_date[date] for date in dates]) - _FIRST_DAY_OF_1970))
