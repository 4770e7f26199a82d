"""The output-error model: a discrete state-space model that is run from its inputs alone (a "free run").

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
_LONGEST_TIME_CONSTANT = 5.0
# Added to every state. One that decays to a subnormal number sticks there, and is a hundred times slower to compute.
_SUBNORMAL_GUARD = 1e-100


@dataclass(frozen=True)
class Candidate:
    """The model x⁺ = A·x + B·u and y = C·x + level, with its initial state x = start."""

    A: Array
    B: Array
    C: Array
    start: Array
    level: Array

    def states(self, u: Array) -> Array:
        """Simulate the states, a row each, under the inputs `u`."""
        drive = np.column_stack([self.start, self.B @ u[:, :-1]])
        return _solve_recurrence(self.A, np.eye(len(self.A)), drive[:, None])[:, 0]

    def run(self, u: Array) -> Array:
        """Simulate the outputs.

        Args:
            u: The inputs, with a row an input and a column a sample.

        Returns:
            The outputs, with a row an output and a column a sample.
        """
        return np.asarray(self.C @ self.states(u) + self.level[:, None])

    def cost(self, u: Array, y: Array) -> float:
        """Compute the free run's mean squared error, over the samples of `y` that were measured."""
        return float(np.nanmean((y - self.run(u)) ** 2))


def delayed(u: Array, delays: tuple[int, ...]) -> Array:
    """Shift each row later by its delay in samples, as if it had stood at its first value before."""
    index = np.maximum(np.arange(u.shape[1]) - np.array(delays)[:, None], 0)
    return np.take_along_axis(u, index, axis=1)


def interpolate_gaps(signals: Array) -> Array:
    """Replace the NaNs of each row by straight lines between its measured samples."""
    index = np.arange(signals.shape[1])
    measured = np.isfinite(signals)
    return np.array([np.interp(index, index[seen], row[seen]) for row, seen in zip(signals, measured, strict=True)])


def largest_pole_radius(samples: int) -> float:
    """Compute the magnitude of the slowest pole that a fit to so many samples may have."""
    return float(np.exp(-1 / (_LONGEST_TIME_CONSTANT * samples)))


def free_responses(A: Array, c: Array, samples: int) -> Array:
    """Simulate how one output decays from each initial state, with no input.

    Args:
        A: The state matrix of a discrete model.
        c: The output's row of C.
        samples: The length of each response.

    Returns:
        In row i, the output c·x from an initial state of 1 in state i.
    """
    unit_pulse = np.eye(1, samples)
    return state_responses(A, c, unit_pulse)


def state_responses(A: Array, c: Array, drives: Array) -> Array:
    """Simulate, in row (i, j), the output c·x when drive j enters state i.

    The transposed (dual) system gives every i in one pass.
    """
    return _solve_recurrence(A.T, c[:, None], drives[None]).reshape(-1, drives.shape[1])


def _solve_recurrence(A: Array, B: Array, drive: Array) -> Array:
    """Solve x[k] = A·x[k−1] + B·drive[k] for a batch of drives.

    In Schur form A is triangular. Each state is then one first-order filter of the states after it, which runs in
    compiled code. The axes of `drive` are (column of B, batch, sample), and the result's are (state, batch, sample).
    """
    T, Q = linalg.schur(A, check_finite=False)
    has_complex_poles = np.diag(T, -1).any()
    if has_complex_poles:
        T, Q = linalg.rsf2csf(T, Q, check_finite=False)
    x = np.tensordot(Q.conj().T @ B, drive, 1) + _SUBNORMAL_GUARD
    for row in reversed(range(len(T))):
        x[row, :, 1:] += np.tensordot(T[row, row + 1 :], x[row + 1 :], 1)[:, :-1]
        x[row] = lfilter([1.0], [1.0, -T[row, row]], x[row])
    return np.ascontiguousarray(np.tensordot(Q, x, 1).real)
