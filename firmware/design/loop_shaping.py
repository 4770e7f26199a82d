"""H∞ loop shaping to a desired loop shape (Glover and McFarlane), for one input and one output."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from firmware.errors import DesignError

Roots = NDArray[np.complex128]
_ON_AXIS = 1e-9
_PADE_ORDER = 4
_FAR = 3e3
"""Zeros beyond this, in radians a sample, are at infinity or might as well be."""


@dataclass(frozen=True)
class ShapedController:
    controller: control.StateSpace
    """Discrete, for negative feedback: u = K (set point − output)."""
    gamma_min: float


def robustify(shaped: control.StateSpace, slack: float = 1.1) -> tuple[control.StateSpace, float]:
    """(K, γmin): the central controller at γ = slack·γmin, for negative feedback.

    γmin = √(1 + ρ(XZ)), where X and Z solve the control and filter Riccati equations of the
    shaped plant, which is continuous and strictly proper.
    """
    A, B, C = shaped.A, shaped.B, shaped.C
    try:
        X = linalg.solve_continuous_are(A, B, C.T @ C, np.eye(1))
        Z = linalg.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(1))
    except (linalg.LinAlgError, ValueError) as error:
        raise DesignError("no controller can stabilise the shaped plant: change the loop shape") from error
    gamma_min = float(np.sqrt(1 + np.abs(np.linalg.eigvals(X @ Z)).max()))
    squared = (slack * gamma_min) ** 2
    gain = squared * np.linalg.solve(((1 - squared) * np.eye(len(A)) + X @ Z).T, Z @ C.T)
    return control.ss(A - B @ B.T @ X + gain @ C, gain, -B.T @ X, 0), gamma_min


def continuous_plant(system: control.StateSpace, delay_s: float) -> control.StateSpace:
    """A continuous, rational stand-in: a discrete system by Tustin's rule backwards, dead time by Padé's."""
    if system.isdtime(strict=True):
        one, half = np.eye(system.nstates), system.dt / 2
        inverse = np.linalg.inv(system.A + one)
        A, B, C = inverse @ (system.A - one) / half, inverse @ system.B / half, 2 * system.C @ inverse
        system = control.ss(A, B, C, system.D - system.C @ inverse @ system.B)
    if not delay_s:
        return system
    unit = control.ss(control.tf(*control.pade(1.0, _PADE_ORDER)))
    return system * control.ss(unit.A / delay_s, unit.B / delay_s, unit.C, unit.D)


def shape_loop(
    plant: control.StateSpace, shape: control.TransferFunction, sample_time_s: float, slack: float = 1.1
) -> ShapedController:
    """A controller that brings the loop as near to `shape` as robustness allows.

    Both systems are continuous, in seconds. The plant is an all-pass times a stable minimum-phase
    part Gm. The weight is W = shape / Gm, and the controller is W times the one that robustifies
    shape × all-pass. It is discretised by Tustin's rule.
    """
    # Time runs in samples from here on, which keeps the matrices near 1.
    plant = control.ss(plant.A * sample_time_s, plant.B * sample_time_s, plant.C, plant.D)
    poles, zeros = plant.poles(), plant.zeros()
    zeros = zeros[np.abs(zeros) < _FAR]
    shape_poles, shape_zeros = shape.poles() * sample_time_s, shape.zeros() * sample_time_s
    _check(poles, zeros, shape_poles, shape_zeros)
    sizes = np.abs(np.concatenate([poles, shape_poles]))
    at = 0.37j * sizes[sizes > _ON_AXIS].min(initial=0.1)
    wanted, actual = complex(shape(at / sample_time_s)), complex(plant(at))
    if actual == 0:
        raise DesignError("the plant's input has no effect on its output")

    right_zeros, right_poles = zeros[zeros.real > 0], poles[poles.real > _ON_AXIS]
    all_pass = np.prod((right_zeros - at) / (right_zeros.conj() + at))
    all_pass *= np.prod((right_poles.conj() + at) / (right_poles - at))
    shaped = _cascade(
        np.concatenate([shape_zeros, right_zeros, _leftward(right_poles)]),
        np.concatenate([shape_poles, _leftward(right_zeros), right_poles]),
        at,
        wanted * all_pass,
    )
    weight_zeros, weight_poles = _cancel(
        np.concatenate([shape_zeros, _leftward(poles)]), np.concatenate([shape_poles, _leftward(zeros)])
    )
    if (weight_zeros.real > -_ON_AXIS).any():
        raise DesignError("the loop shape must hold each of the plant's integrators and undamped poles")
    # Where the plant falls off faster than the shape, poles near the Nyquist frequency keep W proper.
    added = np.full(max(len(weight_zeros) - len(weight_poles), 0), -2.0)
    lag = np.prod(added / (added - at))
    weight = _cascade(weight_zeros, np.concatenate([weight_poles, added]), at, wanted * all_pass / actual * lag)

    robust, gamma_min = robustify(shaped, slack)
    discrete = (weight * robust).sample(1.0, method="tustin")
    return ShapedController(control.ss(discrete.A, discrete.B, discrete.C, discrete.D, sample_time_s), gamma_min)


def _check(poles: Roots, zeros: Roots, shape_poles: Roots, shape_zeros: Roots) -> None:
    if len(shape_zeros) >= len(shape_poles):
        raise DesignError("the loop shape must fall off at high frequency: it needs more poles than zeros")
    if (shape_poles.real > _ON_AXIS).any() or (shape_zeros.real > -_ON_AXIS).any():
        raise DesignError("the loop shape must be stable and minimum-phase, apart from its integrators")
    for pole in poles[poles.real > -_ON_AXIS]:
        if (np.abs(zeros - pole) <= 1e-6 * abs(pole) + _ON_AXIS).any():
            raise DesignError("the plant cannot be stabilised: a zero hides one of its unstable poles")
    if (np.abs(zeros.real) <= _ON_AXIS).any():
        raise DesignError(
            "the plant has a zero at the origin or on the imaginary axis, so no stable loop has the "
            "shape's gain there; under an integrator the actuator would ramp for ever"
        )


def _leftward(roots: Roots) -> Roots:
    return np.asarray(-np.abs(roots.real) + 1j * roots.imag)


def _cancel(zeros: Roots, poles: Roots) -> tuple[Roots, Roots]:
    """Both lists, less the pairs that meet on the imaginary axis."""
    kept, left = [], list(poles)
    for zero in zeros:
        near = [p for p in left if abs(p - zero) <= 1e-6 * abs(p) + _ON_AXIS and zero.real > -_ON_AXIS]
        if near:
            left.remove(near[0])
        else:
            kept.append(zero)
    return np.array(kept, complex), np.array(left, complex)


def _cascade(zeros: Roots, poles: Roots, at: complex, value: complex) -> control.StateSpace:
    """Second-order sections in series, with the real gain that gives `value` at s = `at`."""
    system = control.ss([], [], [], 1.0)
    dens = _factors(poles)
    nums = [np.ones(1)] * len(dens)
    for num in _factors(zeros):
        free = [i for i, den in enumerate(dens) if len(nums[i]) == 1 and len(den) >= len(num)]
        nums[min(free, key=lambda i: abs(_log_size(dens[i]) - _log_size(num)))] = num
    for num, den in zip(nums, dens, strict=True):
        part = control.tf(num, den)
        system = control.ss(part / abs(part(at))) * system
    system = system * (value / complex(system(at))).real
    if not system.nstates:
        return system
    A, scale = linalg.matrix_balance(system.A, permute=False)
    return control.ss(A, np.linalg.solve(scale, system.B), system.C @ scale, system.D)


def _factors(roots: Roots) -> list[NDArray[np.float64]]:
    """Real polynomials with these roots: quadratics, and last one of first degree if a real root is left over."""
    is_real = np.abs(roots.imag) <= 1e-12 * np.abs(roots)
    real = sorted(roots[is_real].real, key=abs)
    pairs = [[root, root.conjugate()] for root in roots[~is_real & (roots.imag > 0)]]
    return [np.poly(group).real.astype(float) for group in (*pairs, *(real[i : i + 2] for i in range(0, len(real), 2)))]


def _log_size(factor: NDArray[np.float64]) -> float:
    return float(np.log(np.abs(np.roots(factor)).max() + _ON_AXIS))
