"""Smaller and better-conditioned forms of a discrete linear system."""

from __future__ import annotations

import control
import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from firmware.errors import DesignError
from firmware.kernel.program import Floats

MARGINAL = 1 - 1e-6
"""A pole at least this far out is treated as an integrator, or as unstable."""
_NEGLIGIBLE_STATE = 1e-7
_WORST_COUPLING = 30.0
"""The most of a small block's states that splitting may add to another's. Round-off grows by about as much."""


def split_marginal(system: control.StateSpace) -> tuple[control.StateSpace, control.StateSpace]:
    """(stable part, the rest), whose sum is the system. The feedthrough goes with the first."""
    A, B, C = system.A, system.B, system.C
    count = 0
    if system.nstates:
        A, scale = linalg.matrix_balance(A, permute=False)
        A, Q, count = linalg.schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < MARGINAL)
        B, C = Q.T @ np.linalg.solve(scale, B), C @ scale @ Q
    if 0 < count < system.nstates:
        X = linalg.solve_sylvester(A[:count, :count], -A[count:, count:], -A[:count, count:])
        B[:count] -= X @ B[count:]
        C[:, count:] += C[:, :count] @ X
    return (
        control.ss(A[:count, :count], B[:count], C[:, :count], system.D, system.dt),
        control.ss(A[count:, count:], B[count:], C[:, count:], 0 * system.D, system.dt),
    )


def balance(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    """(T, T⁺, Hankel singular values): z = T x is balanced, less the states that carry nothing."""

    def root(A: Floats, B: Floats) -> Floats:
        # Doubling keeps the Gramian as a factor, and so keeps the small singular values accurate.
        for _ in range(40):
            B = np.linalg.qr(np.hstack([B, A @ B]).T).R.T
            A = A @ A
            if np.abs(A).max(initial=0) < 1e-18:
                break
        return B

    reach, sight = root(A, B), root(A.T, C.T)
    U, values, Vt = np.linalg.svd(sight.T @ reach)
    kept = values[values > _NEGLIGIBLE_STATE * values.max(initial=0)]
    weights = kept**-0.5
    return weights[:, None] * (sight @ U[:, : len(kept)]).T, reach @ Vt[: len(kept)].T * weights, kept


def reduce_order(system: control.StateSpace, order: int) -> control.StateSpace:
    """At most `order` states. Integrators are kept; the rest is cut by balanced residualisation."""
    stable, marginal = split_marginal(system)
    keep = order - marginal.nstates
    if keep < 0:
        raise DesignError(f"order {order} is too low: {marginal.nstates} integrating or unstable poles must stay")
    if not stable.nstates:
        return system
    into, back, _ = balance(stable.A, stable.B, stable.C)
    A, B, C = into @ stable.A @ back, into @ stable.B, stable.C @ back
    settled = np.linalg.solve(np.eye(len(A[keep:])) - A[keep:, keep:], np.hstack([A[keep:, :keep], B[keep:]]))
    whole = np.block([[A[:keep, :keep], B[:keep]], [C[:, :keep], stable.D]])
    whole += np.vstack([A[:keep, keep:], C[:, keep:]]) @ settled
    n = min(keep, len(A))
    return control.ss(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], system.dt) + marginal


def sparse_form(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    """A stable system in block-diagonal form, by Bavely and Stewart's method.

    A block is one real pole or one complex pair, except where modes are nearly parallel. Apart, those
    would be large and cancel at the output, so they share a triangular block.
    """
    if len(A):
        into, back, _ = balance(A, B, C)
        A, B, C = into @ A @ back, into @ B, C @ back
    if not len(A):
        return A, B, C
    A, basis = linalg.schur(A)
    start = end = 0
    while end < len(A):
        end += 2 if end + 1 < len(A) and A[end + 1, end] else 1
        if end == len(A):
            break
        block, rest = slice(start, end), slice(end, None)
        X, scale, _ = lapack.dtrsyl(A[block, block], A[rest, rest], -A[block, rest], isgn=-1)
        # A block's cost grows with the square of its size, and so does what is worth bearing to end it.
        if np.abs(X).max() <= _WORST_COUPLING * max(1, (end - start) ** 2 / 6) * scale:
            basis[:, rest] += basis[:, block] @ X / scale
            A[block, rest], start = 0.0, end
        else:
            A, turn, _ = lapack.dtrexc(A, np.eye(len(A)), _nearest_pole(A, block) + 1, end + 1)
            basis = basis @ turn
    return A, np.linalg.solve(basis, B), C @ basis


def _nearest_pole(schur: Floats, block: slice) -> int:
    """Where, after the block, a real Schur form has the pole that is nearest to one of the block's."""
    squares = np.abs(np.diag(schur, 1) * np.diag(schur, -1))
    poles = np.diag(schur) + 1j * np.sqrt(np.append(squares, 0) + np.append(0, squares))
    return int(block.stop + np.abs(poles[block.stop :, None] - poles[block]).min(axis=1).argmin())


def response_sums(A: Floats, B: Floats, C: Floats) -> Floats:
    """Σ |C Aᵏ B| over all k ≥ 0: how large each output can get for each unit of input."""
    if not len(A):
        return np.zeros((len(C), B.shape[1]))
    responses, stride = B[None], A
    for _ in range(10):
        responses, stride = np.concatenate([responses, stride @ responses]), stride @ stride
    total = np.zeros((len(C), B.shape[1]))
    for _ in range(20_000):
        total += (added := np.abs(C @ responses).sum(axis=0))
        if added.max(initial=0) <= 1e-7 * total.max(initial=0):
            return total
        responses = stride @ responses
    raise DesignError("a pole is too slow for this sample time: sample more slowly")
