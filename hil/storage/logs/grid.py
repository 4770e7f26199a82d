"""From rows with time stamps to evenly spaced samples.

Rows that are evenly spaced but for jitter and gaps keep their values, and only move to the nearest sample. Any other
spacing is resampled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from hil.core.durations import duration_text
from hil.storage.logs import MAX_ROWS, Floats, LogProblem
from hil.storage.logs.time_order import TimedRows, in_time_order

# The log's own spacing is the mean of the steps that are within this fraction of the median. Longer ones are gaps.
_USUAL_STEP_TOLERANCE = 0.9
# The most samples that one row may be spread over, on average. With more, the grid would be mostly invented.
_MAX_SAMPLES_PER_ROW = 20

# A logger's period is nearly always a round number. One within this fraction of the spacing is tried.
_ROUND_PERIOD_TOLERANCE = 0.03
_MAX_PERIOD_DIGITS = 9
# A period that is at most this fraction of the spacing would leave samples empty between rows, so it is resampled.
_MIN_PERIOD_PER_SPACING = 0.6

# Rows lie on a grid if their offsets from it are within these, in samples. At 0.5, a row could belong to either side.
_MAX_OFFSET = 0.45
# Rows that have nothing to do with the grid would have a standard deviation of 0.29.
_MAX_OFFSET_DEVIATION = 0.25
# A larger trend over the whole log means that the period is slightly wrong.
_MAX_OFFSET_DRIFT = 0.25
# Jitter below this fraction of the period is only the rounding of the stamps, and gets no note.
_NEGLIGIBLE_JITTER = 1e-3

# Keeps the last sample when round-off puts it just past the last row. It is in samples.
_END_TOLERANCE = 1e-6


class Interpolation(Enum):
    """What a signal is taken to do between two rows."""

    ZERO_ORDER_HOLD = auto()
    LINEAR = auto()


@dataclass(frozen=True)
class Grid:
    """A log's signals as evenly spaced samples.

    Attributes:
        sample_time_s: The time between samples.
        values: For each signal, its value at each sample. It is NaN where the log has none.
        is_bad: For each signal, whether its latest row at each sample is marked as bad.
        lines: The line number of the row nearest to each sample.
        merged_rows: How many rows were merged into another with the same stamp.
        gap_samples: How many samples fall in gaps.
        notes: A sentence for the user on each change that was made.
    """

    sample_time_s: float
    values: Floats
    is_bad: NDArray[np.bool_]
    lines: NDArray[np.int64]
    merged_rows: int
    gap_samples: int
    notes: tuple[str, ...]


def even_grid(logged: TimedRows, interpolations: Sequence[Interpolation], wanted_period_s: float | None) -> Grid:
    """Put a log's rows on an even grid.

    Args:
        logged: The rows, in the file's order.
        interpolations: How each signal is resampled, if that is needed.
        wanted_period_s: The time between samples, or None for the log's own.

    Returns:
        The samples, from the time of the earliest row.
    """
    notes: list[str] = []
    rows = in_time_order(logged, notes)
    spacing_s = _usual_spacing_s(rows)
    _check_density(rows, wanted_period_s or spacing_s)

    periods_s = [wanted_period_s] if wanted_period_s else _round_periods_s(spacing_s)
    period_s = next((period for period in periods_s if _lies_on_grid(rows, period, spacing_s)), None)
    if period_s is not None:
        values = _move_to_samples(rows, period_s, notes)
        gap_samples = values.shape[1] - len(rows)
    else:
        period_s = wanted_period_s or float(f"{spacing_s:.3g}")
        values = _resample(rows, interpolations, period_s, spacing_s)
        gap_samples = int(np.isnan(values).all(axis=0).sum())
        notes.append(
            f"{len(rows):,} rows about {duration_text(spacing_s)} apart were resampled onto "
            f"{values.shape[1]:,} samples."
        )

    merged_rows = len(logged) - len(rows)
    if merged_rows:
        notes.append(f"Rows that repeat a time stamp were merged, keeping the last value: {merged_rows:,}.")
    if gap_samples:
        notes.append(f"Samples that fall in gaps, where inputs were filled and outputs left out: {gap_samples:,}.")
    # A row up to half a sample late still belongs to that sample.
    sample_ends_s = (np.arange(values.shape[1]) + 0.5) * period_s
    latest_rows = np.searchsorted(rows.time_s, sample_ends_s) - 1
    is_bad = _until_next_value(rows)[:, latest_rows]
    return Grid(period_s, values, is_bad, rows.lines[latest_rows], merged_rows, gap_samples, tuple(notes))


def _until_next_value(rows: TimedRows) -> NDArray[np.bool_]:
    """Extend each mark of a bad value over the blank rows that follow it."""
    has_entry = rows.is_bad | np.isfinite(rows.values)
    latest_entries = np.maximum.accumulate(np.where(has_entry, np.arange(len(rows)), 0), axis=1)
    return np.take_along_axis(rows.is_bad & np.isnan(rows.values), latest_entries, axis=1)


def _usual_spacing_s(rows: TimedRows) -> float:
    steps_s = np.diff(rows.time_s)
    if not len(steps_s):
        raise LogProblem("has only one row, or one time stamp. For stamps that stand still, give --time none")
    median_s = np.quantile(steps_s, 0.5, method="lower")
    is_usual = np.abs(steps_s - median_s) < _USUAL_STEP_TOLERANCE * median_s
    return float(steps_s[is_usual].mean())


def _check_density(rows: TimedRows, period_s: float) -> None:
    """Refuse a grid with far more samples than the log has rows."""
    duration_s = rows.time_s[-1]
    has_too_many_samples = duration_s / period_s > min(_MAX_SAMPLES_PER_ROW * len(rows), MAX_ROWS)
    if not has_too_many_samples:
        return
    steps_s = np.diff(rows.time_s)
    if duration_s / period_s <= _MAX_SAMPLES_PER_ROW * len(rows):
        raise LogProblem(
            f"would have {int(duration_s / period_s) + 1:,} samples of {duration_text(period_s)}, and the limit is "
            f"{MAX_ROWS:,}. Export a shorter stretch, or give a longer --sample-time"
        )
    if steps_s.max() > duration_s / 2:
        raise LogProblem(
            f"line {rows.lines[steps_s.argmax() + 1]}: the time jumps by {duration_text(steps_s.max())}, "
            "which is most of the log. Mend that stamp, or keep one stretch"
        )
    raise LogProblem(
        f"its rows are {duration_text(steps_s.mean())} apart on average, which is too thin for a sample every "
        f"{duration_text(period_s)}. Check the time column's unit, or give a longer --sample-time"
    )


def _round_periods_s(spacing_s: float) -> list[float]:
    """List the periods that the logger may have had, the roundest first."""
    rounded = [float(f"{spacing_s:.{digits}g}") for digits in range(1, _MAX_PERIOD_DIGITS + 1)]
    distinct = dict.fromkeys(rounded)
    return [period_s for period_s in distinct if abs(period_s / spacing_s - 1) < _ROUND_PERIOD_TOLERANCE]


def _nearest_samples(rows: TimedRows, period_s: float) -> tuple[NDArray[np.int64], Floats]:
    """Find each row's nearest sample, counted from the first row's, and its offset from that in samples."""
    positions = rows.time_s / period_s
    # The first row has jitter too, so the grid's phase is the circular mean over all rows.
    phase = np.angle(np.exp(2j * np.pi * positions).mean()) / (2 * np.pi)
    samples = np.round(positions - phase).astype(np.int64)
    return samples - samples[0], positions - phase - samples


def _lies_on_grid(rows: TimedRows, period_s: float, spacing_s: float) -> bool:
    """Tell whether each row lies near a sample of its own, with no drift across the samples."""
    if period_s <= _MIN_PERIOD_PER_SPACING * spacing_s:
        return False
    samples, offsets = _nearest_samples(rows, period_s)
    drift, _ = np.polyfit(rows.time_s / rows.time_s[-1], offsets, 1)
    return bool(
        (np.diff(samples) > 0).all()
        and np.abs(offsets).max() < _MAX_OFFSET
        and offsets.std() < _MAX_OFFSET_DEVIATION
        and abs(drift) < _MAX_OFFSET_DRIFT
    )


def _move_to_samples(rows: TimedRows, period_s: float, notes: list[str]) -> Floats:
    """Give each row's values to its nearest sample, and append a note if that moved the stamps."""
    samples, _ = _nearest_samples(rows, period_s)
    values = np.full((len(rows.values), samples[-1] + 1), np.nan)
    values[:, samples] = rows.values
    jitter_s = np.ptp(rows.time_s - samples * period_s) / 2
    if jitter_s > _NEGLIGIBLE_JITTER * period_s:
        notes.append(f"Time stamps were moved onto an even grid, by up to {duration_text(jitter_s)}.")
    return values


def _resample(rows: TimedRows, interpolations: Sequence[Interpolation], period_s: float, spacing_s: float) -> Floats:
    """Interpolate each signal. A sample with no logged value near it is in a gap, and is NaN."""
    sample_count = int(rows.time_s[-1] / period_s + _END_TOLERANCE) + 1
    sample_times_s: Floats = np.arange(sample_count, dtype=float) * period_s

    resampled = np.full((len(rows.values), sample_count), np.nan)
    for signal, interpolation in enumerate(interpolations):
        has_value = np.isfinite(rows.values[signal])
        if not has_value.any():
            continue
        time_s = rows.time_s[has_value]
        values = rows.values[signal, has_value]
        if interpolation is Interpolation.ZERO_ORDER_HOLD:
            at_samples = _mean_over_each_sample(time_s, values, sample_times_s, period_s)
            # The first whole sample after a row must have its value, since that is the one to be carried on.
            max_distance_s = max(period_s, spacing_s)
        else:
            max_distance_s = max(period_s / 2, spacing_s)
            at_samples = np.interp(sample_times_s, time_s, values)
        is_near_a_row = _distance_to_nearest_s(time_s, sample_times_s) <= max_distance_s
        resampled[signal, is_near_a_row] = at_samples[is_near_a_row]
    return resampled


def _mean_over_each_sample(time_s: Floats, values: Floats, sample_times_s: Floats, period_s: float) -> Floats:
    """Average, over each sample, a signal that keeps its value until the next row."""
    edges_s = np.append(time_s, max(time_s[-1], sample_times_s[-1]) + period_s)
    # The integral is of the change since the first row, which keeps its round-off small.
    integral = np.concatenate([[0], np.cumsum((values - values[0]) * np.diff(edges_s))])
    at_start = np.interp(sample_times_s, edges_s, integral)
    at_end = np.interp(sample_times_s + period_s, edges_s, integral)
    return np.asarray(values[0] + (at_end - at_start) / period_s)


def _distance_to_nearest_s(time_s: Floats, sample_times_s: Floats) -> Floats:
    after = np.minimum(np.searchsorted(time_s, sample_times_s), len(time_s) - 1)
    before = np.maximum(after - 1, 0)
    return np.asarray(np.minimum(np.abs(time_s[after] - sample_times_s), np.abs(sample_times_s - time_s[before])))
