"""Time zones and summer time. A "local" time is in seconds from 1970 as a wall clock shows it."""

from __future__ import annotations

import re
import zoneinfo
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from hil.storage.logs import Floats, LogProblem

_HOUR_S = 3600.0

# Some names stand for several zones. That does no harm, since only the step from winter to summer matters.
_NAMES_BY_HOURS_EAST = {
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT",
    0: "UTC GMT WET",
    1: "CET MEZ BST IST WEST",
    2: "EET CEST MESZ",
    3: "EEST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_OFFSET_S_BY_NAME = {name: hours * _HOUR_S for hours, names in _NAMES_BY_HOURS_EAST.items() for name in names.split()}

# A zone's name after the time of day, at the end of a stamp or before its year: CEST, or [Europe/Berlin].
_STAMP_WITH_ZONE = re.compile(
    r"(?P<before>.*\d:\d\d[\d:.,]*(\ ?[AP]M)?([-+][\d:]{2,5})?)\ ?"
    r"[(\[]?(?P<zone>(?![AP]M\b)[A-Z]{3,5}|[A-Z][a-z]+/[\w/-]+)[)\]]?"
    r"(?P<after>\ \d{4})?"
)

# Rows go on as usual across the skipped hour if their step, less that hour, is within this many usual steps.
_MAX_STEPS_ACROSS_SKIP = 2


def split_zone_names(stamps: list[str]) -> tuple[list[str], list[str]]:
    """Take the zone's name out of each stamp. If the stamps have none, the list of names is empty."""
    if not _STAMP_WITH_ZONE.fullmatch(stamps[len(stamps) // 2]):
        return stamps, []
    matches = [_STAMP_WITH_ZONE.fullmatch(stamp) for stamp in stamps]
    bare = [m["before"] + (m["after"] or "") if m else stamp for m, stamp in zip(matches, stamps, strict=True)]
    return bare, [match["zone"] if match else "" for match in matches]


def by_zone_names(local_s: Floats, names: list[str]) -> Floats:
    """Convert local times to UTC by the name of each one's zone. A time with no name becomes NaN."""
    distinct = set(names) - {""}
    unknown = sorted(distinct - set(_OFFSET_S_BY_NAME))
    if len(distinct) == 1 and unknown:
        return in_zone(local_s, unknown[0]) if "/" in unknown[0] else local_s
    if unknown:
        raise LogProblem(f"the time zone {unknown[0]} is unknown. Give --time-zone with a place, as in Europe/Berlin")
    return np.asarray(local_s - np.array([_OFFSET_S_BY_NAME.get(name, np.nan) for name in names]))


def in_zone(local_s: Floats, zone_name: str) -> Floats:
    """Convert a place's local times to UTC. In the hour that comes twice, the rows' order tells which is meant."""
    try:
        zone = zoneinfo.ZoneInfo(zone_name)
    except (KeyError, ValueError, OSError) as error:
        raise LogProblem(f"the time zone {zone_name} is unknown. Name a place, as in Europe/Berlin, or UTC") from error
    steps_s = np.diff(local_s)
    if np.sum(steps_s < 0) > np.sum(steps_s > 0):
        oldest_first_s: Floats = in_zone(local_s[::-1], zone_name)
        return oldest_first_s[::-1]

    whole_s = np.floor(local_s)
    stamps = pd.DatetimeIndex(pd.to_datetime(whole_s, unit="s", errors="coerce"))

    def utc_s(is_summer: bool) -> Floats:
        placed = stamps.tz_localize(zone, ambiguous=np.full(len(stamps), is_summer), nonexistent="NaT")
        return np.asarray(
            np.asarray((placed - pd.Timestamp(0, tz="UTC")).total_seconds(), float) + (local_s - whole_s), float
        )

    time_s = utc_s(is_summer=True)
    second_pass_s = utc_s(is_summer=False)
    for row in np.flatnonzero(second_pass_s > time_s):
        is_repeat = local_s[row] == local_s[row - 1] and np.median(steps_s) < _HOUR_S
        if row and is_repeat:
            time_s[row] = time_s[row - 1]
        elif row and time_s[row] <= time_s[row - 1]:
            time_s[row] = second_pass_s[row]
    return time_s


def skipped_hours_s(local_times_s: Sequence[Floats]) -> list[float]:
    """Find where the clock jumps by just the hour that summer time skips somewhere. Return the time before each."""
    time_s = np.unique(np.concatenate(local_times_s))
    time_s = time_s[np.isfinite(time_s)]
    steps_s = np.diff(time_s)
    if not len(steps_s):
        return []
    # Where signals are stamped a moment apart, the usual step is the longer of the two kinds.
    usual_s = np.quantile(steps_s, 0.9, method="lower")
    is_hour_longer = (steps_s > max(_HOUR_S, 1.5 * usual_s)) & (steps_s <= _HOUR_S + _MAX_STEPS_ACROSS_SKIP * usual_s)
    if usual_s > _HOUR_S or not is_hour_longer.any():
        return []
    zones = [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones() if "/" in name]
    return [float(time_s[row]) for row in np.flatnonzero(is_hour_longer) if _is_skipped(time_s[row], zones)]


def _is_skipped(before_s: float, zones: list[zoneinfo.ZoneInfo]) -> bool:
    """Tell whether the first whole hour after a local time does not exist in one of the zones."""
    start_s = (before_s // _HOUR_S + 1) * _HOUR_S
    if not 0 < start_s < datetime.max.replace(tzinfo=UTC).timestamp() - _HOUR_S:
        return False
    middle = datetime.fromtimestamp(start_s + _HOUR_S / 2, UTC)
    # In a skipped hour, fold 0 gives the offset before the change, and fold 1 the larger one after it.
    return any(
        middle.replace(tzinfo=zone).timestamp() - middle.replace(tzinfo=zone, fold=1).timestamp() == _HOUR_S
        for zone in zones
    )
