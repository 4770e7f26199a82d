"""The paper's continuous-discrete extended Kalman filter (appendix B), in floating point, with Q = I and R = 1."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from plant_sim.dryer.grid import Floats
from plant_sim.dryer.reduced import ReducedModel

# The covariance is propagated in intervals no longer than this, over which the model's Jacobian changes little.
_MAX_INTERVAL_S = 1.0
# The paper's R, in K².
_MEASUREMENT_VARIANCE = 1.0


def kalman_estimates(
    model: ReducedModel,
    readings: Floats,
    *,
    air: float,
    sample_time_s: float,
    first_guess: float,
    first_variance: float,
) -> Floats:
    """Estimate the reduced model's state from the surface temperature.

    Args:
        model: The reduced model.
        readings: The sensor's reading at each sample, in K. The chip is taken to start uniform at the first.
        air: The air's constant temperature, in K.
        sample_time_s: The time between readings.
        first_guess: The moisture that the estimate starts from, in kg/kg.
        first_variance: The initial variance of each coefficient: the paper's P0.

    Returns:
        A row of the model's coefficients for each reading.
    """
    sensor = np.concatenate([np.zeros_like(model.grid.sensor), model.grid.sensor])
    H = sensor @ model.modes
    c = model.uniform(first_guess, readings[0])
    P = first_variance * np.eye(len(c))
    estimates = [c]
    for reading in readings[1:]:
        predicted, P = _predict(model, c, P, air, sample_time_s)
        innovation = reading - sensor @ model.expand(predicted)
        K = P @ H / (H @ P @ H + _MEASUREMENT_VARIANCE)
        c = predicted + K * innovation
        P = P - np.outer(K, H @ P)
        estimates.append(c)
    return np.array(estimates)


def _predict(model: ReducedModel, c: Floats, P: Floats, air: float, duration_s: float) -> tuple[Floats, Floats]:
    """Advance the estimate and its covariance. Ṗ = F P + P Fᵀ + Q, with F taken at the middle of each interval."""
    n = len(c)
    Q = np.eye(n)
    intervals = int(np.ceil(duration_s / _MAX_INTERVAL_S))
    path = model.simulate(c, air, np.linspace(0, duration_s, 2 * intervals + 1))
    for midpoint in path[1::2]:
        F = model.jacobian(midpoint, air)
        # Van Loan's method: one exponential gives the transition matrix and the integral of the process noise.
        exponential = expm(np.block([[-F, Q], [np.zeros((n, n)), F.T]]) * duration_s / intervals)
        transition = exponential[n:, n:].T
        P = transition @ (P @ transition.T + exponential[:n, n:])
    return path[-1], P
