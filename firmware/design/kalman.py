"""A steady-state Kalman filter that also removes a constant disturbance at the plant's input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.design.reduction import MARGINAL, reduce_order, response_sums
from firmware.errors import DesignError
from firmware.kernel.program import Floats


@dataclass(frozen=True)
class NoiseLevels:
    """Standard deviations, a sample."""

    sensor: float
    input: float
    """White noise that adds to the first input."""
    drift: float
    """The step of a random walk that adds to the first input. Zero leaves the disturbance out."""


@dataclass(frozen=True)
class Observer:
    system: control.StateSpace
    """From the plant's inputs, then its measurement, to the estimates."""
    initial: Floats


def kalman_filter(model: control.StateSpace, noise: NoiseLevels, start: float, *, correction: bool = True) -> Observer:
    """The filter for a discrete model whose first output is measured and whose others are estimated.

    The estimate at a sample uses that sample's measurement. The filter starts from the steady
    state in which the measured output is `start`.
    """
    A, B, C = model.A, model.B, model.C
    n, entry = len(A), B[:, :1]
    steady = np.block([[A - np.eye(n), entry], [C[:1], np.zeros((1, 1))]])
    initial = np.linalg.lstsq(steady, np.append(np.zeros(n), start))[0][:n]
    Q = entry @ entry.T * noise.input**2
    if correction and noise.drift:
        A = np.block([[A, entry], [np.zeros((1, n)), np.eye(1)]])
        B, C = np.pad(B, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1)))
        Q, initial = linalg.block_diag(Q, noise.drift**2), np.append(initial, 0.0)
    measured, estimated = C[:1], C[1:]
    gain = np.zeros((len(A), 1))
    if correction:
        try:
            P = linalg.solve_discrete_are(A.T, measured.T, Q, noise.sensor**2)
        except (linalg.LinAlgError, ValueError) as error:
            raise DesignError(
                "the measurement cannot reveal the model's unstable or constant states; "
                "for a plant with no steady-state gain, set disturbance_drift = 0"
            ) from error
        gain = P @ measured.T / (measured @ P @ measured.T + noise.sensor**2)
    update = np.eye(len(A)) - gain @ measured
    if np.abs(np.linalg.eigvals(A @ update)).max() >= MARGINAL:
        raise DesignError("the filter would not converge: it needs its correction, and some input noise")
    feedthrough = np.hstack([np.zeros((len(estimated), B.shape[1])), estimated @ gain])
    system = control.ss(A @ update, np.hstack([B, A @ gain]), estimated @ update, feedthrough, model.dt)
    return Observer(system, initial)


def reduce_observer(observer: Observer, order: int, swings: Sequence[float]) -> tuple[Observer, Floats]:
    """(the observer with at most `order` states, the most that each estimate can differ by).

    The bound holds at every sample, for any inputs within `swings`. Steady-state gains are kept exactly.
    """
    full = observer.system
    # The start counts as one more input, so that the reduction keeps what it excites.
    B, D = np.column_stack([full.B * swings, observer.initial]), np.pad(full.D * swings, ((0, 0), (0, 1)))
    weighted = control.ss(full.A, B, full.C, D, full.dt)
    cut = reduce_order(weighted, order)
    gap = weighted - cut
    driven = response_sums(gap.A, gap.B[:, :-1], gap.C) + np.abs(gap.D[:, :-1])
    # The start acts once, so its largest effect is within the root of its energy.
    energy = linalg.solve_discrete_lyapunov(gap.A, np.outer(gap.B[:, -1], gap.B[:, -1]))
    started = np.sqrt(np.abs(np.diag(gap.C @ energy @ gap.C.T)))
    system = control.ss(cut.A, cut.B[:, :-1] / swings, cut.C, cut.D[:, :-1] / swings, full.dt)
    return Observer(system, cut.B[:, -1]), driven.sum(axis=1) + started
