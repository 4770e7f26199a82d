"""A physical model's parameters, fitted to measured outputs, with intervals that allow for coloured noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from plant_sim.identify import DataError
from plant_sim.identify.noise import CONFIDENCE, trusted_degrees, whitened, whitening_filter
from plant_sim.identify.output_error import Array

Simulate = Callable[[Array], Array | None]
"""The outputs, a row each, for some parameter values. None where those make no plant."""

_STEP = 1e-4
_MOST_STEPS = 60
_UNRESOLVED = 1e-4
"""A combination of parameters with less than this share of their separate effects is lost in the differences."""
_NOISE_FLOOR = 1e-6
"""Of an output's spread, so that a log with no noise still weighs its outputs sensibly."""
_VAGUE, _ENTANGLED = 0.5, 0.9


@dataclass(frozen=True)
class Estimate:
    values: Array
    half_widths: Array
    """Of the intervals, from the model linearised at the estimate. Infinite where the data says nothing."""
    correlation: Array
    outputs: Array
    """The fitted run, with whatever the nuisance terms explain."""
    converged: bool

    def undetermined(self, scales: Array) -> list[tuple[int, int | None]]:
        """Each parameter whose interval is as wide as itself, and any other that can stand in for it."""
        others = np.abs(self.correlation - np.eye(len(self.values)))
        vague = np.flatnonzero(self.half_widths > _VAGUE * np.maximum(np.abs(self.values), scales))
        return [(int(i), int(others[i].argmax()) if others[i].max() > _ENTANGLED else None) for i in vague]


def fit_parameters(
    simulate: Simulate,
    measured: Array,
    start: Array,
    scales: Array,
    lowest: Array,
    nuisance: Callable[[Array], Sequence[Array]] | None = None,
    passes: int = 3,
) -> Estimate:
    """Least squares from `start`. Later `passes` whiten each output's errors. `measured` is NaN in gaps.

    `nuisance` gives, for each output, rows that may be added to it in any amount: an offset, say.
    """
    seen = np.isfinite(measured)
    spreads = np.nanstd(measured, axis=1)
    values, taps = start, [np.array([1 / spread]) for spread in spreads]
    for _ in range(passes):
        extra = nuisance(values) if nuisance else [np.empty((0, measured.shape[1]))] * len(measured)
        problem = _Problem(simulate, measured, taps, extra, scales)
        if not len(start):
            return Estimate(start, start, np.eye(0), problem.outputs(start), True)
        fit = optimize.least_squares(
            problem.errors, values / scales, problem.slopes, (lowest / scales, np.inf), ftol=1e-6, max_nfev=_MOST_STEPS
        )
        values, outputs = fit.x * scales, problem.outputs(fit.x)
        taps = [
            _floored(whitening_filter(error[ok]), spread)
            for error, ok, spread in zip(measured - outputs, seen, spreads, strict=True)
        ]
    degrees = len(fit.fun) - len(start) - sum(map(len, extra)) - sum(map(len, taps))
    if degrees < 5:
        raise DataError("it is too short beside the time that the plant takes to forget its start")
    deviations, correlation = _spread(fit.jac)
    quantile = special.stdtrit(trusted_degrees(degrees, max(map(len, taps))), (1 + CONFIDENCE) / 2) * np.sqrt(
        2 * fit.cost / degrees + 1e-12
    )
    return Estimate(values, quantile * deviations * scales, correlation, outputs, fit.status > 0)


class _Problem:
    """In parameters divided by their scales, with the nuisance terms projected out."""

    def __init__(
        self, simulate: Simulate, measured: Array, taps: list[Array], extra: Sequence[Array], scales: Array
    ) -> None:
        self._simulate, self._measured, self._taps, self._extra, self._scales = simulate, measured, taps, extra, scales
        self._seen = np.isfinite(measured)
        self._filtered = [
            whitened(t, rows[:, ok]) if len(rows) else rows[:, ok][:, len(t) - 1 :]
            for t, rows, ok in zip(taps, extra, self._seen, strict=True)
        ]
        self._solvers = [np.linalg.pinv(rows, 1e-9) for rows in self._filtered]
        self._size = sum(rows.shape[1] for rows in self._filtered)
        self._last: tuple[bytes | None, Array | None] = (None, None)

    def errors(self, x: Array) -> Array:
        if (run := self._run(x)) is None:
            return np.full(self._size, np.nan)
        parts = zip(self._white_errors(run), self._solvers, self._filtered, strict=True)
        return np.concatenate([error - error @ solver @ rows for error, solver, rows in parts])

    def slopes(self, x: Array) -> Array:
        here, columns = self.errors(x), []
        for step in np.diag(_STEP * np.maximum(np.abs(x), 1)):
            for sign in (1, -1):
                if np.isfinite(change := self.errors(x + sign * step) - here).all():
                    columns.append(change / (sign * step.sum()))
                    break
            else:
                raise DataError("a parameter cannot be moved either way from where the fit has reached")
        return np.transpose(columns)

    def outputs(self, x: Array) -> Array:
        run = self._run(x)
        assert run is not None
        # Unwhitened, since the filter drops the first samples, where an initial state shows most.
        parts = zip(self._measured - run, self._extra, self._seen, strict=True)
        return np.asarray(run + [error[ok] @ np.linalg.pinv(rows[:, ok], 1e-3) @ rows for error, rows, ok in parts])

    def _white_errors(self, run: Array) -> list[Array]:
        return [whitened(t, e[ok]) for t, e, ok in zip(self._taps, self._measured - run, self._seen, strict=True)]

    def _run(self, x: Array) -> Array | None:
        if self._last[0] != x.tobytes():
            run = self._simulate(x * self._scales)
            self._last = x.tobytes(), run if run is not None and np.all(np.abs(run) < 1e30) else None
        return self._last[1]


def _floored(taps: Array, spread: float) -> Array:
    return taps if taps[0] * _NOISE_FLOOR * spread < 1 else np.array([1 / (_NOISE_FLOOR * spread)])


def _spread(slopes: Array) -> tuple[Array, Array]:
    """(standard deviations, correlations) for errors of unit variance."""
    sizes = np.linalg.norm(slopes, axis=0)
    idle = sizes <= 1e-9 * sizes.max()
    _, strengths, directions = np.linalg.svd(slopes * ~idle / np.where(idle, 1, sizes), full_matrices=False)
    covariance = directions.T / np.maximum(strengths, 1e-12) ** 2 @ directions
    deviations = np.sqrt(np.diag(covariance))
    lost = idle | (np.abs(directions[strengths < _UNRESOLVED]) > 0.01).any(axis=0)
    return np.where(lost, np.inf, deviations / np.where(idle, 1, sizes)), covariance / np.outer(deviations, deviations)
