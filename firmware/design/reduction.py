"""Smaller and better-conditioned realisations of a discrete linear system."""

from __future__ import annotations

import control
import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from firmware.errors import DesignError
from firmware.kernel.program import Floats

# A pole of at least this magnitude is treated as an integrator, or as unstable.
MARGINAL = 1 - 1e-6

# A state whose Hankel singular value is below this fraction of the largest has no effect, and is dropped.
_NEGLIGIBLE_STATE = 1e-7
# A Gramian sums up to 2**40 samples, far more than the slowest stable pole needs.
_MAX_GRAMIAN_DOUBLINGS = 40
# A power of A with no entry above this adds nothing to a Gramian in double precision.
_NEGLIGIBLE_POWER = 1e-18

# The largest multiple of a small block's states that decoupling may add to another's. Round-off grows about as much.
_MAX_COUPLING = 30.0
# A block with more entries than this is large. It costs more to compute, so more round-off is accepted to end it.
_SMALL_BLOCK_ENTRIES = 6

# An impulse response is summed in batches of 2**10 samples, since one large product is faster than many small ones.
_BATCH_DOUBLINGS = 10
# The sum is complete when a batch adds less than this fraction of it.
_NEGLIGIBLE_BATCH = 1e-7
# Ends the sum at 20 million samples: 20 time constants of a pole at MARGINAL.
_MAX_BATCHES = 20_000


def split_marginal(system: control.StateSpace) -> tuple[control.StateSpace, control.StateSpace]:
    """Split a system into the sum of its stable part and its integrating or unstable part.

    Returns:
        The two parts, in that order. The feedthrough goes with the stable one.
    """
    A = system.A
    B = system.B
    C = system.C
    stable_count = 0
    if system.nstates:
        A, scale = linalg.matrix_balance(A, permute=False)
        A, Q, stable_count = linalg.schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < MARGINAL)
        B = Q.T @ np.linalg.solve(scale, B)
        C = C @ scale @ Q
    stable = slice(stable_count)
    marginal = slice(stable_count, None)
    if 0 < stable_count < system.nstates:
        # This change of coordinates removes the coupling between the two parts.
        X = linalg.solve_sylvester(A[stable, stable], -A[marginal, marginal], -A[stable, marginal])
        B[stable] -= X @ B[marginal]
        C[:, marginal] += C[:, stable] @ X
    stable_part = control.ss(A[stable, stable], B[stable], C[:, stable], system.D, system.dt)
    marginal_part = control.ss(A[marginal, marginal], B[marginal], C[:, marginal], 0 * system.D, system.dt)
    return stable_part, marginal_part


def balance(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    """Find the balancing transformation of a stable system, without the states that have no effect.

    Returns:
        T, for which z = T x is balanced; its right inverse; and the Hankel singular values of the states kept.
    """
    controllability = _gramian_factor(A, B)
    observability = _gramian_factor(A.T, C.T)
    U, hankel_values, Vt = np.linalg.svd(observability.T @ controllability)
    kept_values = hankel_values[hankel_values > _NEGLIGIBLE_STATE * hankel_values.max(initial=0)]
    order = len(kept_values)
    weights = kept_values**-0.5
    to_balanced = weights[:, None] * (observability @ U[:, :order]).T
    from_balanced = controllability @ Vt[:order].T * weights
    return to_balanced, from_balanced, kept_values


def reduce_order(system: control.StateSpace, order: int) -> control.StateSpace:
    """Reduce a system to at most `order` states by balanced residualisation, which keeps its steady-state gain.

    Raises:
        DesignError: If `order` is below the number of integrating and unstable poles, which are all kept.
    """
    stable, marginal = split_marginal(system)
    stable_order = order - marginal.nstates
    if stable_order < 0:
        raise DesignError(f"order {order} is too low: {marginal.nstates} integrating or unstable poles must stay")
    if not stable.nstates:
        return system
    A, B, C = _balanced_realisation(stable.A, stable.B, stable.C)
    n = min(stable_order, len(A))
    kept = slice(n)
    dropped = slice(n, None)

    # The dropped states are taken to be always in steady state, for the kept states and the inputs.
    dropped_steady_state = np.linalg.solve(
        np.eye(len(A) - n) - A[dropped, dropped], np.hstack([A[dropped, kept], B[dropped]])
    )
    ABCD = np.block([[A[kept, kept], B[kept]], [C[:, kept], stable.D]])
    ABCD += np.vstack([A[kept, dropped], C[:, dropped]]) @ dropped_steady_state
    return control.ss(ABCD[:n, :n], ABCD[:n, n:], ABCD[n:, :n], ABCD[n:, n:], system.dt) + marginal


def sparse_form(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    """Transform a stable system's (A, B, C) to block-diagonal form, by Bavely and Stewart's method.

    A block is one real pole or one complex pair, except where modes are nearly parallel. Decoupled, their states
    would be large and cancel at the output, so they share a triangular block.
    """
    if len(A):
        A, B, C = _balanced_realisation(A, B, C)
    if not len(A):
        return A, B, C
    A, basis = linalg.schur(A)
    start = 0
    end = 0
    while end < len(A):
        # Grow the block by one pole or pair, then try to decouple it from the states after it.
        is_complex_pair = end + 1 < len(A) and A[end + 1, end] != 0
        end += 2 if is_complex_pair else 1
        if end == len(A):
            break
        block = slice(start, end)
        later = slice(end, None)
        X, scale, _ = lapack.dtrsyl(A[block, block], A[later, later], -A[block, later], isgn=-1)
        allowed_coupling = _MAX_COUPLING * max(1, (end - start) ** 2 / _SMALL_BLOCK_ENTRIES)
        if np.abs(X).max() <= allowed_coupling * scale:
            basis[:, later] += basis[:, block] @ X / scale
            A[block, later] = 0.0
            start = end
        else:
            # Move the nearest pole up, to join the block next. LAPACK counts rows from 1.
            A, rotation, _ = lapack.dtrexc(A, np.eye(len(A)), _nearest_pole(A, block) + 1, end + 1)
            basis = basis @ rotation
    return A, np.linalg.solve(basis, B), C @ basis


def response_sums(A: Floats, B: Floats, C: Floats) -> Floats:
    """Compute Σ |C Aᵏ B| over all k ≥ 0: the peak gain from each input (column) to each output (row).

    Raises:
        DesignError: If the impulse response does not die away.
    """
    total = np.zeros((len(C), B.shape[1]))
    if not len(A):
        return total
    batch = B[None]
    batch_transition = A
    for _ in range(_BATCH_DOUBLINGS):
        batch = np.concatenate([batch, batch_transition @ batch])
        batch_transition = batch_transition @ batch_transition
    for _ in range(_MAX_BATCHES):
        batch_sum = np.abs(C @ batch).sum(axis=0)
        total += batch_sum
        if batch_sum.max(initial=0) <= _NEGLIGIBLE_BATCH * total.max(initial=0):
            return total
        batch = batch_transition @ batch
    raise DesignError("a pole is too slow for this sample time: sample more slowly")


def _gramian_factor(A: Floats, B: Floats) -> Floats:
    """Compute F, where F Fᵀ is the controllability Gramian. As a factor, its small singular values stay accurate."""
    factor = B
    power = A
    for _ in range(_MAX_GRAMIAN_DOUBLINGS):
        factor = np.linalg.qr(np.hstack([factor, power @ factor]).T).R.T
        power = power @ power
        if np.abs(power).max(initial=0) < _NEGLIGIBLE_POWER:
            break
    return factor


def _balanced_realisation(A: Floats, B: Floats, C: Floats) -> tuple[Floats, Floats, Floats]:
    to_balanced, from_balanced, _ = balance(A, B, C)
    return to_balanced @ A @ from_balanced, to_balanced @ B, C @ from_balanced


def _nearest_pole(schur: Floats, block: slice) -> int:
    """Find the row, after a block of a real Schur form, whose pole is nearest to one of the block's."""
    squared_imaginary_parts = np.abs(np.diag(schur, 1) * np.diag(schur, -1))
    # Both rows of a complex pair get the pole of the upper half-plane.
    imaginary_parts = np.sqrt(np.append(squared_imaginary_parts, 0) + np.append(0, squared_imaginary_parts))
    poles = np.diag(schur) + 1j * imaginary_parts
    distances = np.abs(poles[block.stop :, None] - poles[block]).min(axis=1)
    return int(block.stop + distances.argmin())
