"""Dates as numbers of days. Whether the day or the month comes first is found from all of a log's dates together."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from enum import StrEnum

import pandas as pd

from hil.storage.logs import LogProblem


class DateOrder(StrEnum):
    """How to read a date such as 01/02/2024. The values are those of `--time-format`."""

    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


# A date in numbers, with its year last: 12/03/2024 or 12. 3. 24.
_YEAR_LAST_DATE = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d\d|\d{4})")
# A date that has only one reading: its year comes first, or its month is a word.
_UNAMBIGUOUS_DATE = re.compile(r"^\d{4}\D|^\d{8}$|[a-z]{3}")

# A year of two digits is taken to be in this century.
_CENTURY = 2000

# Day 1 was a Monday.
_WEEK_DAYS = 7
_SUNDAY = 0


def day_numbers(dates: set[str], time_format: str | None) -> dict[str, float]:
    """Number the day of each date, which is in lower case. Text that is no date gets NaN."""
    year_last = {date: match for date in dates if (match := _YEAR_LAST_DATE.fullmatch(date))}
    other_days = {date: _unambiguous_day(date) for date in dates if date not in year_last}
    return other_days | _year_last_days(year_last, time_format)


def _year_last_days(dates: dict[str, re.Match[str]], time_format: str | None) -> dict[str, float]:
    """Read the dates in the order that the user gave, or else in the only order in which all of them exist."""
    orders = [order for order in DateOrder if order == time_format] or list(DateOrder)
    readings = {order: {date: _day(match, order) for date, match in dates.items()} for order in orders}
    valid_orders = [order for order in orders if not any(map(math.isnan, readings[order].values()))]
    if not valid_orders:
        order = orders[0]
        wrong = min(date for date, day in readings[order].items() if math.isnan(day))
        raise LogProblem(f"{wrong} is no date when read {order}, and all dates must be read alike. Check --time-format")

    # Within one day the order changes nothing, and no one writes the month first with points.
    all_have_points = all(match["mark"] == "." for match in dates.values())
    if len(valid_orders) > 1 and len(dates) > 1 and not all_have_points:
        raise LogProblem(
            f"the date {min(dates)} could have its day or its month first. "
            f"Give --time-format {DateOrder.DAY_FIRST} or --time-format {DateOrder.MONTH_FIRST}"
        )
    if len(dates) == 1 and not all_have_points:
        # The order of one date matters only if the clocks changed on it, and they do that on Sundays.
        valid_orders.sort(key=lambda order: min(readings[order].values()) % _WEEK_DAYS != _SUNDAY)
    return readings[valid_orders[0]]


def _day(date: re.Match[str], order: DateOrder) -> float:
    year = int(date["year"])
    if len(date["year"]) == 2:
        year += _CENTURY
    day = date["first"] if order is DateOrder.DAY_FIRST else date["second"]
    month = date["second"] if order is DateOrder.DAY_FIRST else date["first"]
    try:
        return datetime.date(year, int(month), int(day)).toordinal()
    except ValueError:
        return math.nan


def _unambiguous_day(date: str) -> float:
    if not _UNAMBIGUOUS_DATE.search(date):
        return math.nan
    with warnings.catch_warnings(action="ignore"):
        stamp = pd.to_datetime(date, errors="coerce")
    return math.nan if pd.isna(stamp) else float(stamp.toordinal())
