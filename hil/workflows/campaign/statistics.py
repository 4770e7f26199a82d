"""The statistics of a campaign: a bound on its pass rate, and each metric's spread and what drives it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hil.core.arrays import FloatArray
from hil.workflows.campaign.schedule import Run, Schedule

CONFIDENCE = 0.95

# An effect is named when chance would give it as rarely as this many standard deviations of a normal distribution,
# and when it is at least this share of the metric's spread.
_STANDARD_ERRORS = 3.0
_LEAST_EFFECT = 0.05

# A fit needs this many more runs than it has terms, to tell its scatter by.
_SPARE_RUNS = 3

# A spread below this fraction of the values is round-off.
_ROUNDOFF = 1e-9


@dataclass(frozen=True)
class Spread:
    """How a metric varied over the runs."""

    runs: int
    """How many gave a finite value."""
    min: float
    p05: float
    median: float
    p95: float
    max: float


def lower_bound(passed: int, trials: int) -> float:
    """Compute Clopper and Pearson's exact, one-sided bound on a pass rate."""
    return float(stats.beta.ppf(1 - CONFIDENCE, passed, trials - passed + 1)) if passed else 0.0


def spread_of(values: FloatArray) -> Spread:
    """Describe some finite values."""
    return Spread(len(values), *np.percentile(values, [0, 5, 50, 95, 100]).tolist())


def factors_of(schedule: Schedule, runs: Sequence[Run]) -> dict[str, FloatArray]:
    """List what may drive a metric: each axis, pair of axes, set of faults and target. Each runs from 0 to 1."""
    factors = {}
    for position, axis in enumerate(schedule.axes):
        values = np.array([run.point.values[position] for run in runs])
        factors[axis.key] = (values - axis.low) / (axis.high - axis.low)
    pairs = list(itertools.combinations(factors, 2))
    if len(schedule.points) >= len(factors) + len(pairs) + 2 * _SPARE_RUNS:
        for one, other in pairs:
            # 1 where both are at the same end, and 0 where they are at opposite ends.
            factors[f"{one} with {other}"] = (1 + (2 * factors[one] - 1) * (2 * factors[other] - 1)) / 2
    factors |= _indicators([run.faults for run in runs])
    return factors | _indicators([f"target {run.target}" for run in runs])


def effects(factors: Mapping[str, FloatArray], values: FloatArray) -> dict[str, float]:
    """Fit values to factors by least squares. Return the slopes that stand out from the scatter, largest first."""
    varied = {name: column for name, column in factors.items() if np.ptp(column)}
    regressors = np.column_stack([np.ones(len(values)), *varied.values()])
    terms = regressors.shape[1]
    spare_runs = len(values) - terms
    spread = float(np.ptp(values))
    is_constant = spread <= _ROUNDOFF * np.abs(values).max()
    if spare_runs < _SPARE_RUNS or is_constant or np.linalg.matrix_rank(regressors) < terms:
        return {}
    inverse = np.linalg.inv(regressors.T @ regressors)
    slopes = inverse @ regressors.T @ values
    variance = np.sum((values - regressors @ slopes) ** 2) / spare_runs
    standard_errors = np.sqrt(np.diag(inverse) * variance)
    # With few runs the scatter itself is uncertain, which Student's distribution allows for.
    multiple = stats.t.ppf(stats.norm.cdf(_STANDARD_ERRORS), spare_runs)
    thresholds = np.maximum(multiple * standard_errors, _LEAST_EFFECT * spread)
    fitted = zip(varied, slopes[1:], thresholds[1:], strict=True)
    clear = [(name, float(slope)) for name, slope, threshold in fitted if abs(slope) > threshold]
    return dict(sorted(clear, key=lambda effect: -abs(effect[1])))


def _indicators(labels: Sequence[str]) -> dict[str, FloatArray]:
    """For each label but the first, which is the reference: 1 in the runs that have it."""
    levels = list(dict.fromkeys(labels))
    return {level: np.array([float(label == level) for label in labels]) for level in levels[1:]}
