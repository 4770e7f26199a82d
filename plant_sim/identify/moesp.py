"""The subspace step: MOESP with past inputs and outputs as instruments (Verhaegen, 1994)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plant_sim.identify.output_error import Array, largest_pole_radius

# The Hankel matrices are built this many columns at a time, so that memory does not grow with the log.
_CHUNK_COLUMNS = 4096
# This fraction of the Gram matrix's trace is added to its diagonal. It lets data with no noise, or few steps, through.
_RIDGE = 1e-12


class Dynamics(NamedTuple):
    """The part of a state-space model that MOESP estimates."""

    A: Array
    C: Array


def observability(u: Array, y: Array, horizon: int) -> Array:
    """Estimate columns that span [C; CA; CA²; …] over `horizon` samples, the strongest direction first."""
    gram = _hankel_gram(u, y, horizon)
    size = len(gram)
    # The L of the Hankel matrices' LQ factorisation is the Cholesky factor of their Gram matrix.
    L = np.linalg.cholesky(gram + (_RIDGE * np.trace(gram) + 1e-30) * np.eye(size))
    past_start = horizon * len(u)
    future_outputs_start = size - horizon * len(y)
    # This block is what the past explains of the future outputs, once the future inputs are projected out.
    explained_by_past = L[future_outputs_start:, past_start:future_outputs_start]
    return np.asarray(np.linalg.svd(explained_by_past, full_matrices=False)[0])


def dynamics(directions: Array, order: int, outputs: int, samples: int) -> Dynamics:
    """Find A and C from the shift structure of the leading `order` directions of `observability`."""
    basis = directions[:, :order]
    # Each block row of the observability matrix is the one above it, times A.
    A = np.asarray(np.linalg.lstsq(basis[:-outputs], basis[outputs:], rcond=None)[0], float)
    return Dynamics(_stabilise(A, largest_pole_radius(samples) ** 2), basis[:outputs])


def _hankel_gram(u: Array, y: Array, horizon: int) -> Array:
    """Compute H·Hᵀ, where H stacks the Hankel matrices of future inputs, past inputs, past and future outputs."""
    # The axes are (place in the window, channel, window).
    u_windows = sliding_window_view(u, 2 * horizon, axis=1).transpose(2, 0, 1)
    y_windows = sliding_window_view(y, 2 * horizon, axis=1).transpose(2, 0, 1)
    parts = (u_windows[horizon:], u_windows[:horizon], y_windows[:horizon], y_windows[horizon:])
    size = 2 * horizon * (len(u) + len(y))
    gram = np.zeros((size, size))
    for first in range(0, u_windows.shape[2], _CHUNK_COLUMNS):
        columns = slice(first, first + _CHUNK_COLUMNS)
        chunk = np.vstack([part[..., columns].reshape(horizon * part.shape[1], -1) for part in parts])
        chunk -= chunk.mean(axis=1, keepdims=True)
        gram += chunk @ chunk.T
    return gram


def _stabilise(A: Array, largest_radius: float) -> Array:
    """Mirror each unstable pole into the unit circle, and pull every pole to within `largest_radius`."""
    poles, vectors = np.linalg.eig(A)
    radii = np.maximum(np.abs(poles), 1e-12)
    if radii.max() > largest_radius:
        mirrored_radii = np.minimum(radii, 1 / radii)
        poles = poles / radii * np.minimum(mirrored_radii, largest_radius)
        A = ((vectors * poles) @ np.linalg.pinv(vectors)).real
    return np.asarray(A)
