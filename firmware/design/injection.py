"""A continuous observer's output injection, carried over to a sampled model."""

from __future__ import annotations

import numpy as np

from firmware.kernel.program import Floats

_GONE = 1e-10
"""A mode that shrinks to this within a sample, or shows this little at the sensor, needs no correction."""


def error_rates(A: Floats, sensor: Floats, injection: Floats) -> Floats:
    """How fast each mode of ė = (A − injection·sensor) e decays, a second, slowest first."""
    return np.sort(-np.linalg.eigvals(A - np.outer(injection, sensor)).real)


def sampled_injection(A: Floats, sensor: Floats, injection: Floats, sample_time_s: float) -> Floats:
    """L for x̂⁺ = exp(A T) x̂ + L (y − sensor @ x̂), whose error has the continuous observer's poles.

    L tends to injection·T as T shrinks. Holding the measurement over a sample instead would tie the
    error to the plant's own slow decay, and holding the innovation is unstable at a high gain.
    The poles of A must be distinct.
    """
    if not injection.any():
        return np.zeros(len(A))
    rates, modes = np.linalg.eig(A)
    poles = np.exp(rates.astype(complex) * sample_time_s)
    wanted = np.exp(np.linalg.eigvals(A - np.outer(injection, sensor)).astype(complex) * sample_time_s)
    lasting = np.flatnonzero(np.abs(poles) > _GONE)
    wanted = wanted[np.argsort(-np.abs(wanted))][: len(lasting)]
    seen, gains = sensor @ modes, np.zeros(len(A), complex)
    for mode in lasting[np.abs(seen[lasting]) > _GONE * np.abs(seen).max()]:
        # The residue at this pole of the ratio of the two characteristic polynomials.
        others = poles[lasting[lasting != mode]]
        gains[mode] = np.prod(poles[mode] - wanted) / np.prod(poles[mode] - others) / seen[mode]
    return np.asarray((modes @ gains).real)
