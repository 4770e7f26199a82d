"""Time stamps as seconds: numbers in some unit, dates in the usual spellings, or times of day."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hil.rigfile.base import SECONDS
from hil.storage.logs import LogProblem

Floats = NDArray[np.float64]

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
_DAY_S = SECONDS["d"]
_UNIT_WORDS = {
    "us": r"us|[µμ]s|micro(s|sec(ond)?s?)",
    "ms": r"ms(ec)?|milli(s|sec(ond)?s?)",
    "s": r"s|sec(ond)?s?|sek(unden)?",
    "min": r"min(ute)?[sn]?",
    "h": r"h|hrs?|hours?|stunden",
    "d": r"d|days?",
}
_CLOCK = re.compile(
    r"t?(?<!\d)(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?)|(?P<tenths>[.,]\d+))?\s*([ap]\.?m\.?)?\s*"
    r"(?:z\b|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?$)?"
)
_NUMERIC_DATE = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})")


def time_unit(*texts: str) -> str | None:
    """The unit of time that a column's unit or name ends in."""
    for text in texts:
        word = re.split(r"[\W_]+", text.casefold().strip(" ()[]."))[-1]
        for unit, spelling in _UNIT_WORDS.items():
            if re.fullmatch(spelling, word):
                return unit
    return None


def number_unit(values: Floats) -> str:
    """Of a time column that names none: seconds, unless they can only be a finer count from 1970."""
    typical, steps = np.nanmedian(values), np.abs(np.diff(values[np.isfinite(values)]))
    if 30_000 < typical < 60_000 and len(steps) and 0 < np.median(steps) < 1:
        raise LogProblem(
            f"the time {typical:.10g} could be a spreadsheet's count of days, or seconds. "
            "Give --time-format d or --time-format s"
        )
    return "ms" if 5e11 < typical < 5e12 else "us" if 5e14 < typical < 5e15 else "s"


def stamp_seconds(cells: Sequence[str], time_format: str | None) -> Floats:
    """From an arbitrary zero. NaN where a cell is no time stamp."""
    texts = [cell.strip() for cell in cells]
    pattern = time_format if time_format and "%" in time_format else None
    if pattern or re.match(r"\d{4}-?\d\d-?\d\d[ T]?", texts[len(texts) // 2]):
        try:
            stamps = pd.to_datetime(pd.Series(texts), format=pattern or "ISO8601", utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise LogProblem(f"--time-format {time_format}: {error}") from error
        if pattern or stamps.notna().mean() > 0.9:
            return np.array((stamps - stamps.min()).dt.total_seconds(), float)
    dates, clock_s = zip(*(_split(text.casefold(), time_format) for text in texts), strict=True)
    return _with_days(dates, np.array(clock_s), time_format)


def _split(text: str, time_format: str | None) -> tuple[str, float]:
    """(the date as text, the time of day in seconds). A spreadsheet leaves midnight out."""
    if not (clock := _CLOCK.search(text)):
        return text, 0.0 if re.search(r"\d\D+\d", text) else math.nan
    hours, minutes, seconds, tenths, half, sign, zone_h, zone_min = clock.groups()
    date = f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,-_")
    if seconds is None and (tenths or time_format == "min"):
        return date, 60 * int(hours) + int(minutes) + float((tenths or "0").replace(",", "."))
    hour = int(hours) if half is None else int(hours) % 12 + 12 * half.startswith("p")
    zone_s = int(f"{sign}1") * (3600 * int(zone_h) + 60 * int(zone_min or 0)) if sign else 0
    return date, 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", ".")) - zone_s


def _with_days(dates: Sequence[str], clock_s: Floats, time_format: str | None) -> Floats:
    known = np.isfinite(clock_s)
    distinct = {date for date, ok in zip(dates, known, strict=True) if ok}
    if all(date.isdecimal() and len(date) <= 2 for date in distinct - {""}):
        # The day of the month, or no date at all: either starts again from time to time.
        days = np.array([int(date or 0) for date, ok in zip(dates, known, strict=True) if ok])
        month_ends = np.concatenate([[0], np.where(np.diff(days) < -20, np.maximum(days[:-1], 28), 0)])
        lap_s = 3600.0 if time_format == "min" else _DAY_S
        laps = np.concatenate([[0], (np.diff(clock_s[known]) < -lap_s / 2) & ~days.any()])
        clock_s[known] += (days + month_ends.cumsum()) * _DAY_S + laps.cumsum() * lap_s
        return clock_s
    if len(distinct) > 40_000:
        raise LogProblem(f"its time stamps, such as {min(distinct)}, are not understood. Give --time-format")
    days_of = _day_numbers(distinct, time_format)
    first = np.fmin.reduce(list(days_of.values()))
    return np.asarray(clock_s + _DAY_S * (np.array([days_of.get(date, math.nan) for date in dates]) - first))


def _day_numbers(dates: set[str], time_format: str | None) -> dict[str, float]:
    numeric = {date: match for date in dates if (match := _NUMERIC_DATE.fullmatch(date))}
    days = {date: _spelled_day(date) for date in dates - set(numeric)}
    orders = {DAY_FIRST: (3, 1), MONTH_FIRST: (1, 3)}
    readings = {
        order: {date: _day(match[4], match[month], match[day]) for date, match in numeric.items()}
        for order, (month, day) in orders.items()
    }
    valid = [order for order, reading in readings.items() if np.isfinite(list(reading.values())).all()]
    if time_format in orders:
        valid = [order for order in valid if order == time_format]
    if not valid:
        order = time_format if time_format in orders else DAY_FIRST
        wrong = min(date for date, day in readings[order].items() if math.isnan(day))
        raise LogProblem(f"{wrong} is no date when read {order}, and all dates must be read alike. Check --time-format")
    # Within one day the order changes nothing, and no one writes the month first with points.
    if len(valid) > 1 and len(numeric) > 1 and any(match[2] != "." for match in numeric.values()):
        raise LogProblem(
            f"the date {min(numeric)} could have its day or its month first. "
            f"Give --time-format {DAY_FIRST} or --time-format {MONTH_FIRST}"
        )
    return days | readings[valid[0]]


def _day(year: str, month: str, day: str) -> float:
    try:
        return datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
    except ValueError:
        return math.nan


def _spelled_day(date: str) -> float:
    """A date with its year first, or its month in words."""
    if not re.search(r"^\d{4}\D|^\d{8}$|[a-z]{3}", date):
        return math.nan
    with warnings.catch_warnings(action="ignore"):
        stamp = pd.to_datetime(date, errors="coerce")
    return math.nan if pd.isna(stamp) else float(stamp.toordinal())
