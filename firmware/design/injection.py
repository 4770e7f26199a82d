"""The output injection gain of a continuous observer, converted for a sampled model."""

from __future__ import annotations

import numpy as np

from firmware.kernel.program import Floats

# A mode that decays to this fraction of itself within one sample needs no correction.
_NEGLIGIBLE_POLE = 1e-10
# A mode that the sensor sees this weakly, relative to the strongest mode, cannot be corrected.
_NEGLIGIBLE_OBSERVABILITY = 1e-10


def error_rates(A: Floats, sensor: Floats, injection: Floats) -> Floats:
    """Compute the decay rates of an observer's error, ė = (A − injection·sensor) e, in 1/s and slowest first."""
    error_poles = np.linalg.eigvals(A - np.outer(injection, sensor))
    return np.sort(-error_poles.real)


def sampled_injection(A: Floats, sensor: Floats, injection: Floats, sample_time_s: float) -> Floats:
    """Compute the gain of a sampled observer whose error has the continuous observer's poles.

    The simpler conversions fail. A zero-order hold on the measurement ties the error to the plant's own slow decay,
    and one on the innovation is unstable at a high gain.

    Args:
        A: The continuous model's state matrix, in 1/s. Its poles must be distinct.
        sensor: The row that gives the measurement: y = sensor @ x.
        injection: The continuous observer's gain.
        sample_time_s: The sample time T.

    Returns:
        L in x̂⁺ = exp(A T) x̂ + L (y − sensor @ x̂). It tends to injection·T as T shrinks.
    """
    if not injection.any():
        return np.zeros(len(A))
    continuous_poles, modes = np.linalg.eig(A)
    poles = np.exp(continuous_poles.astype(complex) * sample_time_s)
    slow_modes = np.flatnonzero(np.abs(poles) > _NEGLIGIBLE_POLE)

    error_poles = np.linalg.eigvals(A - np.outer(injection, sensor))
    target_poles = np.exp(error_poles.astype(complex) * sample_time_s)
    slowest_first = np.argsort(-np.abs(target_poles))
    target_poles = target_poles[slowest_first][: len(slow_modes)]

    modal_sensor = sensor @ modes
    is_observable = np.abs(modal_sensor[slow_modes]) > _NEGLIGIBLE_OBSERVABILITY * np.abs(modal_sensor).max()
    modal_gains = np.zeros(len(A), complex)
    for mode in slow_modes[is_observable]:
        # The residue at this pole of the ratio of the two characteristic polynomials.
        other_poles = poles[slow_modes[slow_modes != mode]]
        residue = np.prod(poles[mode] - target_poles) / np.prod(poles[mode] - other_poles)
        modal_gains[mode] = residue / modal_sensor[mode]
    return np.asarray((modes @ modal_gains).real)
