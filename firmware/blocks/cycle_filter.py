"""Filtering the noisy reading of a disturbance that swings with a known period, without adding lag.

A Kalman filter follows the swing's level, amplitude and phase. What is left of the reading is noise in part, and in
part real. Its real share is the Wiener gain, 1 − noise variance / variance of what is left, and that share is passed
on. So a disturbance that does not keep to the period passes almost unfiltered.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import View

# The filter expects the swing to change over about this many periods.
_SWING_MEMORY_PERIODS = 10

# The variance of what is left is averaged over about this many periods.
_VARIANCE_MEMORY_PERIODS = 2

# The covariance is in units of the reading's variance. At this first value, the first readings are believed.
_FIRST_VARIANCE = 30.0

# No Kalman gain of this model passes this.
_LARGEST_GAIN = 4.0

# The reading is the level plus the first of the swing's two components.
_READING = np.array([1.0, 1.0, 0.0])


@dataclass(frozen=True)
class Cycle:
    """What is known of a disturbance and of its sensor."""

    period_samples: float
    noise: float
    """The standard deviation of the sensor's noise. It is above zero."""


def filtered_reading(kernel: KernelBuilder, name: str, reading: View, swing: float, cycle: Cycle) -> View:
    """Write the best estimate of a disturbance now. It stays within ±`swing`, as the reading does."""
    kernel.stage(
        f"Filter the noise of {name}",
        "fitted = a Kalman filter's level + sinusoid; left = reading - fitted",
        "d = reading - left noise^2 / max(mean of left^2, noise^2)",
    )
    fitted = _fitted_swing(kernel, name, reading, swing, cycle.period_samples)
    left = kernel.let(f"{name}_left", reading - fitted)

    # Past this size the Wiener gain is as good as 1, and the square still fits beside the noise's.
    largest = 30 * cycle.noise
    counted = kernel.clamp(f"{name}_counted", left, -largest, largest)
    share = 1 / (_VARIANCE_MEMORY_PERIODS * cycle.period_samples)
    square = kernel.let(f"{name}_square", counted * counted)
    variance = kernel.state(f"{name}_variance", cycle.noise**2, 1.01 * largest**2)
    kernel.assign(variance, variance * (1 - share) + square * share)

    at_least_noise = kernel.clamp(f"{name}_variance_floored", variance, cycle.noise**2, largest**2)
    noise_share = kernel.divide(f"{name}_noise_share", cycle.noise**2, at_least_noise, 1.01)
    return kernel.clamp(f"{name}_filtered", reading - noise_share * left, -swing, swing)


def _fitted_swing(kernel: KernelBuilder, name: str, reading: View, swing: float, period_samples: float) -> View:
    """Write the Kalman filter of a level and a sinusoid, and return their sum now."""
    angle = 2 * math.pi / period_samples
    A = linalg.block_diag(1.0, [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    Q = np.eye(3) / (_SWING_MEMORY_PERIODS * period_samples) ** 2
    state = kernel.state(f"{name}_swing", np.zeros(3), 3 * swing)
    P = kernel.state(f"{name}_covariance", _FIRST_VARIANCE * np.eye(3), 2 * _FIRST_VARIANCE)

    cross = kernel.let(f"{name}_cross", P @ _READING)
    gain = kernel.divide(f"{name}_gain", cross, _READING @ cross + 1.0, _LARGEST_GAIN)
    innovation = kernel.let(f"{name}_innovation", reading - _READING @ state)
    corrected = kernel.clamp(f"{name}_corrected", state + gain * innovation, -2 * swing, 2 * swing)
    narrowed = kernel.let(f"{name}_narrowed", P - gain[:, None] * cross, P.variable.peak)

    kernel.assign(state, A @ corrected)
    kernel.assign(P, kernel.let(f"{name}_turned", A @ narrowed) @ A.T + Q)
    # Rounding must not make the covariance lopsided.
    below = np.tril_indices(3, -1)
    kernel.assign(P[below], P[below[::-1]])
    return kernel.let(f"{name}_fitted", _READING @ corrected)
