"""A steady-state Kalman filter that also estimates a constant disturbance at the plant's input."""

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
    """The noise that a filter is designed for, as standard deviations per sample."""

    sensor: float
    """White noise that adds to the measurement."""
    input: float
    """White noise that adds to the first input."""
    drift: float
    """The step of a random walk that adds to the first input. Zero leaves the disturbance out."""


@dataclass(frozen=True)
class Observer:
    """A discrete linear estimator and its initial state."""

    system: control.StateSpace
    """From the plant's inputs, then its measurement, to the estimates."""
    initial: Floats


def kalman_filter(model: control.StateSpace, noise: NoiseLevels, start: float, *, correction: bool = True) -> Observer:
    """Design a steady-state Kalman filter. The estimate at a sample uses that sample's measurement.

    Args:
        model: A discrete model. Its first output is measured, and the others are to be estimated.
        noise: The noise to design for.
        start: The filter starts from the steady state in which the measured output has this value.
        correction: If false, the measurement is ignored and the model runs open loop.

    Raises:
        DesignError: If the filter would not converge.
    """
    A = model.A
    B = model.B
    C = model.C
    first_input = B[:, :1]
    initial = _steady_state(model, start)
    Q = first_input @ first_input.T * noise.input**2
    if correction and noise.drift:
        # The disturbance is one more state: a random walk that adds to the first input.
        A = np.block([[A, first_input], [np.zeros((1, len(A))), np.eye(1)]])
        B = np.pad(B, ((0, 1), (0, 0)))
        C = np.pad(C, ((0, 0), (0, 1)))
        Q = linalg.block_diag(Q, noise.drift**2)
        initial = np.append(initial, 0.0)

    measured = C[:1]
    estimated = C[1:]
    gain = _kalman_gain(A, measured, Q, noise.sensor**2) if correction else np.zeros((len(A), 1))
    update = np.eye(len(A)) - gain @ measured
    if np.abs(np.linalg.eigvals(A @ update)).max() >= MARGINAL:
        raise DesignError("the filter would not converge: it needs its correction, and some input noise")
    feedthrough = np.hstack([np.zeros((len(estimated), B.shape[1])), estimated @ gain])
    system = control.ss(A @ update, np.hstack([B, A @ gain]), estimated @ update, feedthrough, model.dt)
    return Observer(system, initial)


def reduce_observer(observer: Observer, order: int, swings: Sequence[float]) -> tuple[Observer, Floats]:
    """Reduce an observer's order, keeping its steady-state gains exactly.

    Args:
        observer: The full-order observer.
        order: The largest number of states to keep.
        swings: The largest magnitude of each of the observer's inputs.

    Returns:
        The reduced observer, and a bound on how far each of its estimates differs from the full one's. The bound
        is valid at every sample, for any inputs within `swings`.
    """
    full = observer.system
    # The initial state counts as one more input, so that the reduction keeps the modes that it excites.
    B = np.column_stack([full.B * swings, observer.initial])
    D = np.pad(full.D * swings, ((0, 0), (0, 1)))
    weighted = control.ss(full.A, B, full.C, D, full.dt)
    reduced = reduce_order(weighted, order)

    error = weighted - reduced
    error_from_inputs = response_sums(error.A, error.B[:, :-1], error.C) + np.abs(error.D[:, :-1])
    # The initial state acts once, so its largest effect is within the root of its energy.
    gramian = linalg.solve_discrete_lyapunov(error.A, np.outer(error.B[:, -1], error.B[:, -1]))
    error_from_start = np.sqrt(np.abs(np.diag(error.C @ gramian @ error.C.T)))

    system = control.ss(reduced.A, reduced.B[:, :-1] / swings, reduced.C, reduced.D[:, :-1] / swings, full.dt)
    return Observer(system, initial=reduced.B[:, -1]), error_from_inputs.sum(axis=1) + error_from_start


def _steady_state(model: control.StateSpace, measurement: float) -> Floats:
    """Find the steady state in which the first input, acting alone, gives this measurement."""
    n = model.nstates
    equations = np.block([[model.A - np.eye(n), model.B[:, :1]], [model.C[:1], np.zeros((1, 1))]])
    state_and_input = np.linalg.lstsq(equations, np.append(np.zeros(n), measurement))[0]
    return np.asarray(state_and_input[:n])


def _kalman_gain(A: Floats, C: Floats, Q: Floats, sensor_variance: float) -> Floats:
    try:
        P = linalg.solve_discrete_are(A.T, C.T, Q, sensor_variance)
    except (linalg.LinAlgError, ValueError) as error:
        raise DesignError(
            "the measurement cannot reveal the model's unstable or constant states; "
            "for a plant with no steady-state gain, set disturbance_drift = 0"
        ) from error
    return np.asarray(P @ C.T / (C @ P @ C.T + sensor_variance))
