"""From rows with time stamps to evenly spaced samples. Values have a row a column of the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.rigfile.base import duration_text
from hil.storage.logs import MAX_ROWS, LogProblem

Floats = NDArray[np.float64]

_HOUR_S = 3600.0
_MOST_REPEATS = 0.25
_MOST_JITTER = 0.45
_THINNEST = 20
"""The most samples that one row of the log may be spread over, on average."""


@dataclass(frozen=True)
class Grid:
    sample_time_s: float
    values: Floats
    """NaN where the log has nothing."""
    repeats: int = 0
    empty: int = 0
    """Samples that fall in gaps."""
    notes: tuple[str, ...] = ()


def even_grid(time_s: Floats, values: Floats, held: Sequence[bool], lines: Floats, wanted_s: float | None) -> Grid:
    """Jitter is rounded away. Other spacing is resampled: `held` rows as steps, the others as straight lines."""
    notes, rows = list[str](), len(time_s)
    time_s, values, lines = _in_order(time_s, values, lines, notes)
    steps = np.diff(time_s)
    if not len(steps):
        raise LogProblem("has only one row, or one time stamp. For stamps that stand still, give --time none")
    usual = np.quantile(steps, 0.5, method="lower")
    spacing = float(steps[np.abs(steps - usual) < 0.9 * usual].mean())
    period = wanted_s or spacing
    if time_s[-1] / period > min(_THINNEST * len(time_s), MAX_ROWS):
        if steps.max() > time_s[-1] / 2:
            where = f"line {lines[steps.argmax() + 1]:.0f}: the time jumps by {duration_text(steps.max())}"
            raise LogProblem(f"{where}, which is most of the log. Mend that stamp, or keep one stretch")
        raise LogProblem(
            f"its rows are {duration_text(steps.mean())} apart on average, which is too thin for a sample every "
            f"{duration_text(period)}. Check the time column's unit, or give a longer --sample-time"
        )
    for candidate in [wanted_s] if wanted_s else _round_periods(spacing):
        if (index := _snapped(time_s / candidate)) is not None and candidate > 0.6 * spacing:
            grid = np.full((len(values), index[-1] + 1), np.nan)
            grid[:, index] = values
            if (jitter_s := np.ptp(time_s - index * candidate) / 2) > 1e-3 * candidate:
                notes.append(f"Time stamps were moved onto an even grid, by up to {duration_text(jitter_s)}.")
            return Grid(candidate, grid, rows - len(time_s), grid.shape[1] - len(index), tuple(notes))
    period = wanted_s or float(f"{spacing:.3g}")
    at: Floats = np.arange(int(time_s[-1] / period + 1e-6) + 1, dtype=float) * period
    reach_s = max(period, 2 * spacing)
    grid = np.array(
        [_resampled(time_s, row, at, period, reach_s, step) for row, step in zip(values, held, strict=True)]
    )
    notes.append(f"{len(time_s):,} rows about {duration_text(spacing)} apart were resampled onto {len(at):,} samples.")
    return Grid(period, grid, rows - len(time_s), int(np.isnan(grid).all(axis=0).sum()), tuple(notes))


def _in_order(time_s: Floats, values: Floats, lines: Floats, notes: list[str]) -> tuple[Floats, Floats, Floats]:
    """Rising from zero, with one row a stamp: each column's last value there."""
    rows = np.vstack([np.round(time_s - time_s.min(), 6), values, lines])
    if np.sum(np.diff(time_s) < 0) > np.sum(np.diff(time_s) > 0):
        rows = rows[:, ::-1]
        notes.append("The rows run from newest to oldest, and were turned round.")
    if (np.diff(rows[0]) <= 0).any():
        copies = np.nan_to_num(rows[:-1], nan=np.inf)
        rows = rows[:, np.sort(np.unique(copies, axis=1, return_index=True)[1])]
        _undo_clock_change(rows, notes)
        if late := np.sum(np.diff(rows[0]) < 0):
            notes.append(f"Rows were out of order in {late:,} places, and were sorted by time.")
        rows = rows[:, np.argsort(rows[0], kind="stable")]
        repeated = np.concatenate([np.diff(rows[0]) == 0, [False]])
        if np.sum(repeated[:-1] & (np.abs(np.diff(rows[1:-1])) > 0).any(axis=0)) > _MOST_REPEATS * rows.shape[1]:
            raise LogProblem(
                f"line {rows[-1, repeated.argmax()]:.0f}: this stamp and {repeated.sum() - 1:,} more come again with "
                "other values. If the stamps are too coarse, give --time none and --sample-time"
            )
        for row in np.flatnonzero(repeated):
            rows[:, row + 1] = np.where(np.isnan(rows[:, row + 1]), rows[:, row], rows[:, row + 1])
        rows = rows[:, ~repeated]
    return rows[0], rows[1:-1], rows[-1]


def _undo_clock_change(rows: Floats, notes: list[str]) -> None:
    """At the end of summer time a local clock goes back an hour, and then runs through that hour again."""
    steps = np.diff(rows[0])
    usual = np.median(steps) if len(steps) else 0.0
    for row in np.flatnonzero(np.abs(steps + _HOUR_S - usual) < usual / 2) if usual < _HOUR_S / 2 else ():
        # One stray row would be followed by a jump forward, and a second export would start before the first.
        if (steps[max(row - 1, 0) : row + 2] < 2 * usual).all() and rows[0, row + 1] > rows[0, 0]:
            rows[0, row + 1 :] += _HOUR_S
            notes.append(f"The clock goes back an hour at line {rows[-1, row + 1]:.0f}: read as summer time's end.")


def _round_periods(spacing: float) -> list[float]:
    """The roundest first. A logger's period is nearly always a round number."""
    periods = dict.fromkeys(float(f"{spacing:.{digits}g}") for digits in range(1, 10))
    return [period for period in periods if abs(period / spacing - 1) < 0.03]


def _snapped(samples: Floats) -> NDArray[np.int64] | None:
    """Each stamp's place on the grid, if they all lie near places of their own and do not drift across them."""
    phase = np.angle(np.exp(2j * np.pi * samples).mean()) / (2 * np.pi)
    index = np.round(samples - phase).astype(np.int64)
    error = samples - phase - index
    drift = abs(np.polyfit(samples / samples[-1], error, 1)[0])
    fits = (np.diff(index) > 0).all() and np.abs(error).max() < _MOST_JITTER and error.std() < 0.25 and drift < 0.25
    return index - index[0] if fits else None


def _resampled(time_s: Floats, row: Floats, at: Floats, period: float, reach_s: float, held: bool) -> Floats:
    time_s, row = time_s[np.isfinite(row)], row[np.isfinite(row)]
    if not len(row):
        return np.full(len(at), np.nan)
    if held:
        # The mean over each sample of a signal that keeps its value until the next row.
        ends = np.append(time_s, max(time_s[-1], at[-1]) + period)
        area = np.concatenate([[0], np.cumsum((row - row[0]) * np.diff(ends))])
        values = row[0] + (np.interp(at + period, ends, area) - np.interp(at, ends, area)) / period
    else:
        values = np.interp(at, time_s, row)
    after = np.minimum(np.searchsorted(time_s, at), len(row) - 1)
    distance_s = np.minimum(np.abs(time_s[after] - at), np.abs(at - time_s[np.maximum(after - 1, 0)]))
    return np.where(distance_s <= reach_s / 2, values, np.nan)
