"""The subspace step: MOESP with past inputs and outputs as instruments (Verhaegen, 1994)."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plant_sim.identify.output_error import Array, largest_radius

_CHUNK = 4096


def observability(u: Array, y: Array, horizon: int) -> Array:
    """Columns that span [C; CA; CA²; …] over `horizon` samples, the strongest direction first.

    The L of the data's LQ factorisation is the Cholesky factor of their Gram matrix, so the Hankel
    matrices never exist whole, and memory does not grow with the log.
    """
    us, ys = (sliding_window_view(signal, 2 * horizon, axis=1).transpose(2, 0, 1) for signal in (u, y))
    size = 2 * horizon * (len(u) + len(y))
    gram = np.zeros((size, size))
    for first in range(0, us.shape[2], _CHUNK):
        parts = (us[horizon:], us[:horizon], ys[:horizon], ys[horizon:])
        block = np.vstack([part[..., first : first + _CHUNK].reshape(horizon * part.shape[1], -1) for part in parts])
        block -= block.mean(axis=1, keepdims=True)
        gram += block @ block.T
    # The ridge lets data with no noise, or with few steps, through.
    L = np.linalg.cholesky(gram + (1e-12 * np.trace(gram) + 1e-30) * np.eye(size))
    future = size - horizon * len(y)
    return np.asarray(np.linalg.svd(L[future:, horizon * len(u) : future], full_matrices=False)[0])


def dynamics(directions: Array, order: int, outputs: int, samples: int) -> tuple[Array, Array]:
    """(A, C) from the shift structure of the leading directions. An unstable pole is mirrored into the unit circle."""
    basis = directions[:, :order]
    A = np.linalg.lstsq(basis[:-outputs], basis[outputs:], rcond=None)[0]
    poles, vectors = np.linalg.eig(A)
    radii, limit = np.maximum(np.abs(poles), 1e-12), largest_radius(samples) ** 2
    if radii.max() > limit:
        poles = poles / radii * np.minimum(np.minimum(radii, 1 / radii), limit)
        A = ((vectors * poles) @ np.linalg.pinv(vectors)).real
    return np.asarray(A), basis[:outputs]
