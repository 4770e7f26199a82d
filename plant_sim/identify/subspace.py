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
from plant_sim.identify.fitter import samples_needed
from plant_sim.identify.least_squares import fit_initial_state
from plant_sim.identify.output_error import Array, Candidate, delayed, free_responses
from plant_sim.identify.structure import best_model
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
    cross_validate: bool = False,
) -> Identified:
    """Fit a linear model to all of `u` and `y`. Score it on other data.

    MOESP gives A and C, and linear least squares on the free run gives the rest.

    Args:
        u: The inputs, with a value in every row.
        y: The outputs, which may be NaN where they were not measured.
        sample_time_s: The time between rows.
        inputs: A name for each column of `u`.
        outputs: A name for each column of `y`.
        order: The number of states, dead times apart. If None, orders up to 8 compete by Schwarz's criterion.
        delays: Each input's dead time, in samples. If None, they are searched for.
        max_delay: The longest dead time to search for, in samples. By default it is a fifth of the data.
        refine: Whether damped Gauss-Newton steps then minimise the free run's error over every entry.
        cross_validate: Whether blocks that are hidden from the fit then choose the order and how far to refine. That
            takes inputs that move throughout, and `delays` of None.

    Returns:
        The model and its operating point, in the units of the data.

    Raises:
        DataError: There are too few samples, or a signal never moves.
    """
    raw_u = _as_channels(u)
    raw_y = _as_channels(y)
    check_data(raw_u, raw_y, inputs, outputs, order or 1)

    # The fit is made on signals of zero mean and unit variance, so that no output outweighs another by its unit.
    u_mean = raw_u.mean(axis=1, keepdims=True)
    u_scale = raw_u.std(axis=1, keepdims=True)
    y_mean = np.nanmean(raw_y, axis=1, keepdims=True)
    y_scale = np.nanstd(raw_y, axis=1, keepdims=True)
    best, best_delays = best_model(
        (raw_u - u_mean) / u_scale,
        (raw_y - y_mean) / y_scale,
        order=order,
        delays=None if delays is None else tuple(delays),
        max_delay=max_delay,
        refine=refine,
        cross_validate=cross_validate,
    )

    A, B, C = _balanced_realisation(best)
    system = control.ss(A, B / u_scale.T, y_scale * C, 0, sample_time_s)
    delays_s = tuple(delay * sample_time_s for delay in best_delays)
    return Identified(
        model=LinearModel(system, tuple(inputs), tuple(outputs), delays_s),
        nominal_inputs=u_mean[:, 0],
        nominal_outputs=y_mean[:, 0] + y_scale[:, 0] * best.level,
    )


def free_run(found: Identified, u: ArrayLike, lead_in: ArrayLike | None = None) -> Array:
    """Simulate the outputs from the inputs alone, starting in steady state under the first row of `u`.

    Args:
        found: The model and its operating point.
        u: The inputs, a row a sample, in engineering units.
        lead_in: The outputs measured over the first rows, for a plant that was not in steady state. They set the
            initial state and nothing else. Score the rows after them.

    Returns:
        The outputs, a row a sample, in engineering units.
    """
    system = found.model.system
    deviations = delayed(_as_channels(u) - found.nominal_inputs[:, None], found.delays)
    steady_state = np.linalg.solve(np.eye(system.nstates) - system.A, system.B @ deviations[:, 0])
    outputs = Candidate(system.A, system.B, system.C, steady_state, found.nominal_outputs).run(deviations)
    if lead_in is not None:
        _add_initial_transient(outputs, found, _as_channels(lead_in))
    return outputs.T


def fit_pct(measured: ArrayLike, simulated: ArrayLike) -> Array:
    """Score each output by its normalised root-mean-square fit, 100·(1 − ‖y − ŷ‖ / ‖y − mean y‖).

    Args:
        measured: The outputs y, a row a sample. Samples that are NaN are left out.
        simulated: The model's outputs ŷ, in the same shape and units.

    Returns:
        A percentage for each output: 100 is perfect, and 0 is no better than a constant. It is NaN for an output
        that never moves.
    """
    fits = []
    for y, estimate in zip(_as_channels(measured), _as_channels(simulated), strict=True):
        seen = np.isfinite(y)
        if seen.any() and np.ptp(y[seen]) > 0:
            rms_error = np.sqrt(np.mean((y - estimate)[seen] ** 2))
            fits.append(100 * (1 - rms_error / y[seen].std()))
        else:
            fits.append(np.nan)
    return np.array(fits)


def _add_initial_transient(outputs: Array, found: Identified, lead_in: Array) -> None:
    """Add to `outputs` the decay of the initial state that brings them nearest to `lead_in`. Rows are channels."""
    A = found.model.system.A
    C = found.model.system.C
    # Until the dead times have passed, the outputs follow inputs from before the first row. Skip those if possible.
    longest_delay = max(found.delays)
    first = longest_delay if lead_in.shape[1] > longest_delay + len(A) else 0
    measured = lead_in[:, first:]
    error = measured - outputs[:, first:][:, : measured.shape[1]]
    # Each output is weighed by its standard deviation, with a floor for one that stands still.
    scale = np.maximum(np.nanstd(measured, axis=1, keepdims=True), 1e-6 * np.abs(C).max(axis=1, keepdims=True))
    initial_state = fit_initial_state(A, C / scale, error / scale)
    outputs[:, first:] += [initial_state @ free_responses(A, c, outputs.shape[1] - first) for c in C]


def _as_channels(samples: ArrayLike) -> Array:
    """Arrange data with a row a signal, from a column a signal or from one plain sequence."""
    values = np.asarray(samples, float)
    return np.ascontiguousarray(values.reshape(len(values), -1).T)


def check_data(u: Array, y: Array, inputs: Sequence[str], outputs: Sequence[str], order: int) -> None:
    """Raise `DataError` unless every signal moves and has enough samples. Here the arrays have a row a signal."""
    if len(u) != len(inputs) or len(y) != len(outputs) or u.shape[1] != y.shape[1]:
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


def _balanced_realisation(model: Candidate) -> tuple[Array, Array, Array]:
    """Return (A, B, C) in the coordinates whose two Gramians are equal and diagonal, which suit fixed point.

    This is the square-root method.
    """
    controllability_root = _gramian_root(model.A, model.B)
    observability_root = _gramian_root(model.A.T, model.C.T)
    _, hankel_singular_values, right_vectors = np.linalg.svd(observability_root.T @ controllability_root)
    T = controllability_root @ right_vectors.T / np.sqrt(hankel_singular_values)
    return np.linalg.solve(T, model.A @ T), np.linalg.solve(T, model.B), model.C @ T


def _gramian_root(A: Array, B: Array) -> Array:
    """Solve the Lyapunov equation W = A·W·Aᵀ + B·Bᵀ, and return an invertible R with R·Rᵀ = W."""
    gramian = np.linalg.solve(np.eye(A.size) - np.kron(A, A), (B @ B.T).ravel())
    values, vectors = np.linalg.eigh(gramian.reshape(A.shape))
    floor = 1e-14 * values.max() + 1e-100
    return np.asarray(vectors * np.sqrt(np.maximum(values, floor)))
