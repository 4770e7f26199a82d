"""A steady-state Kalman filter that also removes a constant disturbance at the plant's input."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.design.reduction import MARGINAL
from firmware.errors import DesignError
from firmware.kernel.program import Floats


@dataclass(frozen=True)
class Noise:
    """Standard deviations, a sample."""

    sensor: float
    input: float
    """White noise that adds to the first input."""
    drift: float
    """The step of a random walk that adds to the first input. Zero leaves the disturbance out."""


@dataclass(frozen=True)
class Observer:
    system: control.StateSpace
    """From the plant's inputs, then its measurement, to the estimates. Inputs have no feedthrough."""
    initial: Floats


def kalman_filter(model: control.StateSpace, noise: Noise, start: float, *, correction: bool = True) -> Observer:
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
