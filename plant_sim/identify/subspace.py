"""A stable linear model with a dead time on each input, from sampled inputs and outputs.

    found = identify(u, y, 900.0, ("heater", "lignin"), ("kappa",))
    fit_pct(fresh_y, free_run(found, fresh_u))

Arrays have a row a sample and a column a signal, in engineering units. Row k holds the outputs read
at sample k and the inputs held from then until sample k + 1. So there is no feedthrough: with a
dead time of d samples, the inputs of row k first show in the outputs of row k + d + 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import ArrayLike

from plant_sim.identify import DataError
from plant_sim.identify.output_error import Array, Candidate, delayed, fitted_start, free_responses
from plant_sim.identify.structure import best_model, samples_needed
from plant_sim.linear import LinearModel


@dataclass(frozen=True)
class Identified:
    """A model on deviations, and the operating point that they are taken from."""

    model: LinearModel
    """Discrete, stable, balanced, with no feedthrough and with dead times of whole samples."""
    nominal_inputs: Array
    """The mean of each input."""
    nominal_outputs: Array
    """Where the model settles under those inputs."""

    @property
    def delays(self) -> tuple[int, ...]:
        """The dead times, in samples."""
        return tuple(round(delay_s / self.model.system.dt) for delay_s in self.model.delays_s)


def identify(
    u: ArrayLike,
    y: ArrayLike,
    sample_time_s: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    order: int | None = None,
    delays: Sequence[int] | None = None,
    max_delay: int | None = None,
    refine: bool = True,
) -> Identified:
    """Fit a model to all of `u` and `y`. Score it on other data. An output may be NaN where it was not measured.

    MOESP gives A and C, and linear least squares on the free run gives the rest. With `refine`, Gauss-Newton
    steps then minimise the free run's error over every entry.

    `order` counts the states, dead times apart. If it is None, orders up to 8 compete by Schwarz's criterion.
    `delays` are in samples, one an input. If None they are found, up to `max_delay`: by default a fifth of the data.
    Raises DataError if there are too few samples, or a signal never moves.
    """
    raw_u, raw_y = _channels(u), _channels(y)
    _check(raw_u, raw_y, inputs, outputs, order or 1)
    u_mean, u_scale = raw_u.mean(axis=1, keepdims=True), raw_u.std(axis=1, keepdims=True)
    y_mean, y_scale = np.nanmean(raw_y, axis=1, keepdims=True), np.nanstd(raw_y, axis=1, keepdims=True)
    given = None if delays is None else tuple(delays)
    best, found = best_model((raw_u - u_mean) / u_scale, (raw_y - y_mean) / y_scale, order, given, max_delay, refine)
    A, B, C = _balanced(best)
    system = control.ss(A, B / u_scale.T, y_scale * C, 0, sample_time_s)
    model = LinearModel(system, tuple(inputs), tuple(outputs), tuple(d * sample_time_s for d in found))
    return Identified(model, u_mean[:, 0], y_mean[:, 0] + y_scale[:, 0] * best.level)


def free_run(found: Identified, u: ArrayLike, lead_in: ArrayLike | None = None) -> Array:
    """The outputs that the model gives from the inputs alone, a row a sample.

    It starts settled under the first row of `u`. If the plant was not, pass the outputs measured over
    the first rows as `lead_in`: they set the initial state and nothing else. Score the rows after them.
    """
    system = found.model.system
    A, B, C = system.A, system.B, system.C
    moves = delayed(_channels(u) - found.nominal_inputs[:, None], found.delays)
    start = np.linalg.solve(np.eye(len(A)) - A, B @ moves[:, 0])
    run = Candidate(A, B, C, start, found.nominal_outputs).run(moves)
    if lead_in is not None:
        # Until the dead times have emptied, the outputs follow inputs from before the first row.
        first = max(found.delays) if len(np.asarray(lead_in)) > max(found.delays) + len(A) else 0
        measured = _channels(lead_in)[:, first:]
        scale = np.maximum(np.nanstd(measured, axis=1, keepdims=True), 1e-6 * np.abs(C).max(axis=1, keepdims=True))
        extra = fitted_start(A, C / scale, (measured - run[:, first:][:, : measured.shape[1]]) / scale)
        run[:, first:] += [extra @ free_responses(A, row, run.shape[1] - first) for row in C]
    return run.T


def fit_pct(measured: ArrayLike, simulated: ArrayLike) -> Array:
    """100·(1 − ‖y − ŷ‖ / ‖y − mean y‖) for each output: 100 is perfect, and 0 is no better than a constant.

    Samples where y is NaN are left out. An output that never moves has no fit: NaN.
    """
    fits = []
    for y, estimate in zip(_channels(measured), _channels(simulated), strict=True):
        seen = np.isfinite(y)
        moves = seen.any() and np.ptp(y[seen]) > 0
        fits.append(100 * (1 - np.sqrt(np.mean((y - estimate)[seen] ** 2)) / y[seen].std()) if moves else np.nan)
    return np.array(fits)


def _channels(table: ArrayLike) -> Array:
    """A row a signal, from a column a signal or from one plain sequence."""
    values = np.asarray(table, float)
    return np.ascontiguousarray(values.reshape(len(values), -1).T)


def _check(u: Array, y: Array, inputs: Sequence[str], outputs: Sequence[str], order: int) -> None:
    if (len(u), len(y), u.shape[1]) != (len(inputs), len(outputs), y.shape[1]):
        raise ValueError("u and y need the same number of rows, and one column for each name")
    if not np.isfinite(u).all():
        raise ValueError("every input needs a value in every row")
    needed = samples_needed(order, len(u), len(y))
    for name, row in zip((*inputs, *outputs), (*u, *y), strict=True):
        values = row[np.isfinite(row)]
        if len(values) < needed:
            raise DataError(f"{name} has {len(values)} samples to fit on, and a model of order {order} needs {needed}")
        if np.ptp(values) == 0:
            raise DataError(f"{name} never moves in the samples to fit on")


def _balanced(model: Candidate) -> tuple[Array, Array, Array]:
    """(A, B, C) in the coordinates whose two Gramians are equal and diagonal, which suit fixed point."""
    roots = []
    for A, B in ((model.A, model.B), (model.A.T, model.C.T)):
        gramian = np.linalg.solve(np.eye(A.size) - np.kron(A, A), (B @ B.T).ravel())
        values, vectors = np.linalg.eigh(gramian.reshape(A.shape))
        roots.append(vectors * np.sqrt(np.maximum(values, 1e-14 * values.max() + 1e-100)))
    _, hankel, right = np.linalg.svd(roots[1].T @ roots[0])
    T = roots[0] @ right.T / np.sqrt(hankel)
    return np.linalg.solve(T, model.A @ T), np.linalg.solve(T, model.B), model.C @ T
