"""A well-conditioned state-space system from its zeros and poles, as second-order sections in series."""

from __future__ import annotations

import control
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from firmware.kernel.program import Floats

Roots = NDArray[np.complex128]

# A root whose imaginary part is below this fraction of its magnitude is real, but for round-off.
_REAL_TOLERANCE = 1e-12
# Added to a frequency so that a root at the origin has a logarithm.
_LOWEST_FREQUENCY = 1e-9


def from_roots(zeros: Roots, poles: Roots, point: complex, response: complex) -> control.StateSpace:
    """Build the continuous system with these zeros and poles, and the real gain that gives `response` at `point`."""
    denominators = _real_factors(poles)
    numerators = _pair_numerators(_real_factors(zeros), denominators)
    system = control.ss([], [], [], 1.0)
    for numerator, denominator in zip(numerators, denominators, strict=True):
        section = control.tf(numerator, denominator)
        system = control.ss(section / abs(section(point))) * system
    system = system * (response / complex(system(point))).real
    if not system.nstates:
        return system
    A, scale = linalg.matrix_balance(system.A, permute=False)
    return control.ss(A, np.linalg.solve(scale, system.B), system.C @ scale, system.D)


def _pair_numerators(numerators: list[Floats], denominators: list[Floats]) -> list[Floats]:
    """Give each denominator a numerator: the nearest in frequency that keeps its section proper, or else 1."""
    paired: dict[int, Floats] = {}
    for numerator in numerators:
        distances = {
            section: abs(_log_frequency(denominator) - _log_frequency(numerator))
            for section, denominator in enumerate(denominators)
            if section not in paired and len(denominator) >= len(numerator)
        }
        nearest = min(distances, key=lambda section: distances[section])
        paired[nearest] = numerator
    return [paired.get(section, np.ones(1)) for section in range(len(denominators))]


def _real_factors(roots: Roots) -> list[Floats]:
    """Group roots into real quadratics. If one real root is left over, the last factor is of first degree."""
    is_real = np.abs(roots.imag) <= _REAL_TOLERANCE * np.abs(roots)
    real_roots = sorted(roots[is_real].real, key=abs)
    complex_pairs = [[root, root.conjugate()] for root in roots[~is_real & (roots.imag > 0)]]
    real_pairs = [real_roots[i : i + 2] for i in range(0, len(real_roots), 2)]
    return [np.poly(pair).real.astype(float) for pair in (*complex_pairs, *real_pairs)]


def _log_frequency(factor: Floats) -> float:
    return float(np.log(np.abs(np.roots(factor)).max() + _LOWEST_FREQUENCY))
