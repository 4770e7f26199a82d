"""Free runs of a discrete state-space model, and the least-squares fit of one to measured outputs.

Signals here have a row a channel and a column a sample. An output that was not measured is NaN.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.signal import lfilter

Array = NDArray[np.float64]

# The longest time constant that a fit may have, in lengths of its data. Slower ones cannot be told from drift.
SLOWEST = 5.0
_MOST_STEPS, _TOLERANCE = 40, 1e-3


@dataclass(frozen=True)
class Candidate:
    """x⁺ = A·x + B·u and y = C·x + level, from x = start."""

    A: Array
    B: Array
    C: Array
    start: Array
    level: Array

    def states(self, u: Array) -> Array:
        drive = np.column_stack([self.start, self.B @ u[:, :-1]])
        return _recur(self.A, np.eye(len(self.A)), drive[:, None])[:, 0]

    def run(self, u: Array) -> Array:
        return np.asarray(self.C @ self.states(u) + self.level[:, None])

    def cost(self, u: Array, y: Array) -> float:
        return float(np.nanmean((y - self.run(u)) ** 2))


def delayed(u: Array, delays: tuple[int, ...]) -> Array:
    """Each row later by its delay, as if it had stood at its first value before."""
    index = np.maximum(np.arange(u.shape[1]) - np.array(delays)[:, None], 0)
    return np.take_along_axis(u, index, axis=1)


def bridged(signals: Array) -> Array:
    """Each row with straight lines across its NaNs."""
    index, seen = np.arange(signals.shape[1]), np.isfinite(signals)
    return np.array([np.interp(index, index[ok], row[ok]) for row, ok in zip(signals, seen, strict=True)])


def largest_radius(samples: int) -> float:
    return float(np.exp(-1 / (SLOWEST * samples)))


def complete(A: Array, C: Array, u: Array, y: Array) -> Candidate:
    """The best B, start and level for a given A and C. The free run is linear in all three."""
    n, signals = len(A), _drives(u)
    gram, moment = np.zeros((n * len(signals) + len(C),) * 2), np.zeros(n * len(signals) + len(C))
    for output, row in enumerate(C):
        columns = np.r_[: n * len(signals), n * len(signals) + output]
        _accumulate(gram, moment, columns, [_sensitivities(A, row, signals)], y[output])
    solution = _solve(gram, moment, 1e-13)
    gains = solution[: -len(C)].reshape(n, -1)
    return Candidate(A, gains[:, 1:], C, gains[:, 0], solution[-len(C) :])


def polish(model: Candidate, u: Array, y: Array) -> Candidate:
    """Levenberg-Marquardt steps on every entry. No step leaves it unstable."""
    cost, damping, radius = model.cost(u, y), 1e-4, largest_radius(y.shape[1])
    for _ in range(_MOST_STEPS):
        gram, moment = _normal_equations(model, u, y)
        while True:
            trial = _moved(model, _solve(gram, moment, damping))
            trial_cost = trial.cost(u, y) if np.abs(np.linalg.eigvals(trial.A)).max() <= radius else np.inf
            if trial_cost < cost:
                break
            damping *= 10
            if damping > 1e3:
                return model
        done = cost - trial_cost < _TOLERANCE * cost or trial_cost < 1e-20
        model, cost, damping = trial, trial_cost, max(damping / 30, 1e-12)
        if done:
            break
    return model


def free_responses(A: Array, c: Array, samples: int) -> Array:
    """Row i: the output c·x from an initial state of 1 in state i."""
    return _sensitivities(A, c, np.eye(1, samples))


def fitted_start(A: Array, C: Array, error: Array) -> Array:
    """The initial state whose decay best explains `error`."""
    basis = np.hstack([free_responses(A, row, error.shape[1]) for row in C]).T
    seen = np.isfinite(error.ravel())
    return np.asarray(np.linalg.lstsq(basis[seen], error.ravel()[seen], rcond=1e-9)[0])


def _recur(A: Array, B: Array, drive: Array) -> Array:
    """x[k] = A·x[k−1] + B·drive[k], for a batch of drives: (column of B, batch, sample) to (state, batch, sample).

    In Schur form each state is one first-order filter, which runs in compiled code.
    """
    T, Q = linalg.schur(A, check_finite=False)
    if np.diag(T, -1).any():
        T, Q = linalg.rsf2csf(T, Q, check_finite=False)
    # A state that decays to a subnormal number sticks there, and is then a hundred times slower to compute.
    x = np.tensordot(Q.conj().T @ B, drive, 1) + 1e-100
    for row in reversed(range(len(T))):
        x[row, :, 1:] += np.tensordot(T[row, row + 1 :], x[row + 1 :], 1)[:, :-1]
        x[row] = lfilter([1.0], [1.0, -T[row, row]], x[row])
    return np.ascontiguousarray(np.tensordot(Q, x, 1).real)


def _drives(signals: Array) -> Array:
    """A pulse that sets the initial state, then each signal as the state feels it: one sample late."""
    drives = np.zeros((1 + len(signals), signals.shape[1]))
    drives[0, 0], drives[1:, 1:] = 1.0, signals[:, :-1]
    return drives


def _sensitivities(A: Array, c: Array, drives: Array) -> Array:
    """Row (i, j): the output c·x when drive j enters state i. The transposed system gives every i in one pass."""
    return _recur(A.T, c[:, None], drives[None]).reshape(-1, drives.shape[1])


def _normal_equations(model: Candidate, u: Array, y: Array) -> tuple[Array, Array]:
    """Of a Gauss-Newton step in [start B A] by rows, then [C level] by rows."""
    x = model.states(u)
    n, drives = len(x), _drives(np.vstack([u, x]))
    shared = n * len(drives)
    size = shared + len(y) * (n + 1)
    gram, moment = np.zeros((size, size)), np.zeros(size)
    for output, row in enumerate(model.C):
        columns = np.r_[:shared, shared + output * (n + 1) + np.arange(n + 1)]
        error = y[output] - row @ x - model.level[output]
        _accumulate(gram, moment, columns, [_sensitivities(model.A, row, drives), x], error)
    return gram, moment


def _accumulate(gram: Array, moment: Array, columns: NDArray[np.intp], blocks: list[Array], target: Array) -> None:
    """Add one output's regression, on `blocks` and a constant, to the normal equations."""
    seen = np.isfinite(target)
    basis = np.vstack([*blocks, np.ones(len(target))])
    basis *= seen
    gram[np.ix_(columns, columns)] += basis @ basis.T
    moment[columns] += basis @ np.where(seen, target, 0.0)


def _solve(gram: Array, moment: Array, damping: float) -> Array:
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-30 * np.diag(gram).max()))
    scaled = gram / np.outer(scale, scale) + damping * np.eye(len(gram))
    return np.asarray(np.linalg.solve(scaled, moment / scale) / scale)


def _moved(model: Candidate, step: Array) -> Candidate:
    n, m = model.B.shape
    state, output = step[: n * (1 + m + n)].reshape(n, -1), step[n * (1 + m + n) :].reshape(-1, n + 1)
    return Candidate(
        model.A + state[:, 1 + m :],
        model.B + state[:, 1 : 1 + m],
        model.C + output[:, :n],
        model.start + state[:, 0],
        model.level + output[:, n],
    )
