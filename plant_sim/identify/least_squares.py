"""Least-squares fits of an output-error model's free run to measured outputs.

Signals here have a row a channel and a column a sample. An output that was not measured is NaN.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from plant_sim.identify.output_error import Array, Candidate, free_responses, largest_pole_radius, state_responses

# The refinement gives up after this many steps, which bounds its time.
MAX_STEPS = 40
# It has converged when a step lowers the cost by less than this fraction.
_COST_TOLERANCE = 1e-3
# A mean squared error below this is round-off, for outputs of unit variance.
_NEGLIGIBLE_COST = 1e-20

# The damping is relative to the diagonal of the normal equations. It starts low, since MOESP's estimate is near.
_FIRST_DAMPING = 1e-4
# Every change of state coordinates gives the same outputs, so the equations are singular without some damping.
_MIN_DAMPING = 1e-12
# If even a step with this damping gains nothing, the model is at a minimum.
_MAX_DAMPING = 1e3
# The damping is multiplied by this after a step that fails.
_DAMPING_RISE = 10
# It is divided by this after a step that succeeds.
_DAMPING_FALL = 30
# The damping of the linear fit: just enough to solve it when an input excites nothing.
_LINEAR_DAMPING = 1e-13


def fit_gains(A: Array, C: Array, u: Array, y: Array) -> Candidate:
    """Complete a model of given A and C with the best B, initial state and level.

    The free run is linear in all three, so this is linear least squares.
    """
    order = len(A)
    outputs = len(C)
    drives = _state_drives(u)
    # The unknowns are [start B] by rows, which all outputs share, and then each output's level.
    shared = order * len(drives)
    equations = _NormalEquations(shared + outputs)
    for output, c in enumerate(C):
        unknowns = np.r_[:shared, shared + output]
        equations.add_output(unknowns, [state_responses(A, c, drives)], y[output])
    solution = equations.solve(_LINEAR_DAMPING)
    start_and_B = solution[:shared].reshape(order, -1)
    return Candidate(A=A, B=start_and_B[:, 1:], C=C, start=start_and_B[:, 0], level=solution[shared:])


def refine_model(model: Candidate, u: Array, y: Array, max_steps: int = MAX_STEPS) -> Candidate:
    """Minimise the free run's error over every entry of the model, by the Levenberg-Marquardt method.

    No step leaves the model unstable.
    """
    cost = model.cost(u, y)
    damping = _FIRST_DAMPING
    largest_radius = largest_pole_radius(y.shape[1])
    for _ in range(max_steps):
        equations = _gauss_newton_equations(model, u, y)
        while True:
            trial = _apply_step(model, equations.solve(damping))
            is_stable = np.abs(np.linalg.eigvals(trial.A)).max() <= largest_radius
            trial_cost = trial.cost(u, y) if is_stable else np.inf
            if trial_cost < cost:
                break
            damping *= _DAMPING_RISE
            if damping > _MAX_DAMPING:
                return model
        if cost - trial_cost < _COST_TOLERANCE * cost or trial_cost < _NEGLIGIBLE_COST:
            return trial
        model = trial
        cost = trial_cost
        damping = max(damping / _DAMPING_FALL, _MIN_DAMPING)
    return model


def fit_initial_state(A: Array, C: Array, error: Array) -> Array:
    """Find the initial state whose decay best explains `error`, which has a row an output."""
    regressors = np.hstack([free_responses(A, c, error.shape[1]) for c in C]).T
    measured = np.isfinite(error.ravel())
    return np.asarray(np.linalg.lstsq(regressors[measured], error.ravel()[measured], rcond=1e-9)[0])


class _NormalEquations:
    """The equations gram·θ = moment of a least-squares problem, summed one output at a time to save memory."""

    def __init__(self, unknowns: int) -> None:
        self._gram = np.zeros((unknowns, unknowns))
        self._moment = np.zeros(unknowns)

    def add_output(self, unknowns: NDArray[np.intp], blocks: list[Array], target: Array) -> None:
        """Add the regression of `target` on the rows of `blocks` and a constant, whose weights are `unknowns`."""
        measured = np.isfinite(target)
        regressors = np.vstack([*blocks, np.ones(len(target))])
        regressors *= measured
        self._gram[np.ix_(unknowns, unknowns)] += regressors @ regressors.T
        self._moment[unknowns] += regressors @ np.where(measured, target, 0.0)

    def solve(self, damping: float) -> Array:
        """Solve with Marquardt's scaling: `damping` is added to a diagonal that has been scaled to 1."""
        diagonal = np.diag(self._gram)
        scale = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max()))
        damped = self._gram / np.outer(scale, scale) + damping * np.eye(len(scale))
        return np.asarray(np.linalg.solve(damped, self._moment / scale) / scale)


def _state_drives(signals: Array) -> Array:
    """Stack a pulse that sets the initial state, then each signal as it reaches the state: one sample late."""
    drives = np.zeros((1 + len(signals), signals.shape[1]))
    drives[0, 0] = 1.0
    drives[1:, 1:] = signals[:, :-1]
    return drives


def _gauss_newton_equations(model: Candidate, u: Array, y: Array) -> _NormalEquations:
    """Linearise the free run in the unknowns: [start B A] by rows, then [C level] by rows."""
    x = model.states(u)
    order = len(x)
    # To first order, a change in A drives the state with x, just as a change in B drives it with u.
    drives = _state_drives(np.vstack([u, x]))
    shared = order * len(drives)
    per_output = order + 1
    equations = _NormalEquations(shared + len(y) * per_output)
    for output, c in enumerate(model.C):
        unknowns = np.r_[:shared, shared + output * per_output + np.arange(per_output)]
        error = y[output] - c @ x - model.level[output]
        equations.add_output(unknowns, [state_responses(model.A, c, drives), x], error)
    return equations


def _apply_step(model: Candidate, step: Array) -> Candidate:
    """Add a solution of `_gauss_newton_equations` to the model."""
    order, inputs = model.B.shape
    shared = order * (1 + inputs + order)
    state_step = step[:shared].reshape(order, -1)
    output_step = step[shared:].reshape(-1, order + 1)
    return Candidate(
        A=model.A + state_step[:, 1 + inputs :],
        B=model.B + state_step[:, 1 : 1 + inputs],
        C=model.C + output_step[:, :order],
        start=model.start + state_step[:, 0],
        level=model.level + output_step[:, order],
    )
