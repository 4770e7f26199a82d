"""How each metric spreads over a campaign's runs, and which parameters, faults and targets drive it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hil.compat.v1.campaign.schedule import Run, Schedule
from hil.compat.v1.record import FloatArray
from hil.compat.v1.result import Result

# An effect is named when it is this many standard errors...
STANDARD_ERRORS = 3.0
# ...and this fraction of the metric's spread.
LEAST_EFFECT = 0.05
# A fit needs this many runs beyond its terms, to tell its scatter by.
SPARE_RUNS = 3
# A spread below this fraction of the metric's size is rounding error.
LEAST_SPREAD = 1e-9


@dataclass(frozen=True)
class Spread:
    """The percentiles of a metric, over the runs that gave a finite value."""

    runs: int
    min: float
    p05: float
    median: float
    p95: float
    max: float


def spread_and_drivers(
    schedule: Schedule, outcomes: Sequence[tuple[Run, Result]]
) -> tuple[dict[str, Spread], dict[str, dict[str, float]]]:
    """Compute each metric's percentiles, and the factors that clearly change it."""
    factors = _factors(schedule, [run for run, _ in outcomes])
    spread = {}
    drivers = {}
    for name in dict.fromkeys(name for _, result in outcomes for name in result.metrics):
        values = np.array([result.metrics.get(name) for _, result in outcomes], float)
        finite = np.isfinite(values)
        if finite.any():
            spread[name] = Spread(int(finite.sum()), *np.percentile(values[finite], [0, 5, 50, 95, 100]).tolist())
            drivers[name] = _effects({key: levels[finite] for key, levels in factors.items()}, values[finite])
    return spread, drivers


def _factors(schedule: Schedule, runs: Sequence[Run]) -> dict[str, FloatArray]:
    """Give each factor's level in each run, from 0 to 1."""
    factors = {}
    for position, axis in enumerate(schedule.axes):
        values = np.array([run.point.values[position] for run in runs])
        factors[axis.key] = (values - axis.low) / (axis.high - axis.low)
    pairs = list(itertools.combinations(factors, 2))
    if len(schedule.points) >= len(factors) + len(pairs) + 2 * SPARE_RUNS:
        for one, other in pairs:
            # 1 where both are at the same end, and 0 where they are at opposite ends.
            factors[f"{one} with {other}"] = (1 + (2 * factors[one] - 1) * (2 * factors[other] - 1)) / 2
    for labels in ([run.faults for run in runs], [f"target {run.target}" for run in runs]):
        # The first set of faults, and the first target, are what the others are compared with.
        for compared in list(dict.fromkeys(labels))[1:]:
            factors[compared] = np.array([float(label == compared) for label in labels])
    return factors


def _effects(factors: dict[str, FloatArray], values: FloatArray) -> dict[str, float]:
    """Fit the values linearly, and give the slopes that stand out from the scatter."""
    varied = {name: levels for name, levels in factors.items() if np.ptp(levels)}
    X = np.column_stack([np.ones(len(values)), *varied.values()])
    spare_runs = len(values) - X.shape[1]
    spread = float(np.ptp(values))
    if spare_runs < SPARE_RUNS or spread <= LEAST_SPREAD * np.abs(values).max():
        return {}
    if np.linalg.matrix_rank(X) < X.shape[1]:
        return {}
    inverse = np.linalg.inv(X.T @ X)
    slopes = inverse @ X.T @ values
    errors = np.sqrt(np.diag(inverse) * np.sum((values - X @ slopes) ** 2) / spare_runs)
    # With few runs the scatter itself is uncertain, which Student's distribution allows for.
    thresholds = np.maximum(stats.t.ppf(stats.norm.cdf(STANDARD_ERRORS), spare_runs) * errors, LEAST_EFFECT * spread)
    fitted = zip(varied, slopes[1:], thresholds[1:], strict=True)
    return {name: float(slope) for name, slope, threshold in fitted if abs(slope) > threshold}
