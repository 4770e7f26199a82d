"""H∞ loop shaping to a desired loop shape (Glover and McFarlane), for one input and one output."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.design.sections import Roots, from_roots
from firmware.errors import DesignError

# The order of the rational approximation of dead time. Its phase is within 1° up to 4 rad of lag.
_PADE_ORDER = 4
# Two roots within this fraction of their magnitude cancel.
_CANCELLATION_TOLERANCE = 1e-6

# Frequencies from here on are in radians per sample.
# A root whose real part is within this of zero is on the imaginary axis, but for round-off.
_AXIS_TOLERANCE = 1e-9
# A zero beyond this is a thousand times past the Nyquist frequency, and counts as infinite.
_INFINITE_ZERO = 3e3
# A pole added only to make the weight proper. It lies near the Nyquist frequency, far above the crossover.
_ROLL_OFF_POLE = -2.0
# Gains are matched below the slowest pole, or below this frequency if that is lower.
_HIGHEST_REFERENCE_FREQUENCY = 0.1
# How far below. It is not a round number, so that it is unlikely to fall on a root.
_MATCHING_FRACTION = 0.37


@dataclass(frozen=True)
class ShapedController:
    """The result of a loop-shaping design."""

    controller: control.StateSpace
    """Discrete, for negative feedback: u = K (set point − output)."""
    gamma_min: float
    """The reciprocal of the best stability margin against coprime-factor uncertainty. Lower is more robust."""


def robustify(shaped: control.StateSpace, slack: float = 1.1) -> tuple[control.StateSpace, float]:
    """Compute the central H∞ controller that robustly stabilises a shaped plant.

    Args:
        shaped: The plant times its weight. It is continuous and strictly proper.
        slack: The controller is designed for γ = slack·γmin.

    Returns:
        The controller, for negative feedback, and γmin = √(1 + ρ(XZ)). X and Z solve the control and filter
        Riccati equations.
    """
    A = shaped.A
    B = shaped.B
    C = shaped.C
    try:
        X = linalg.solve_continuous_are(A, B, C.T @ C, np.eye(1))
        Z = linalg.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(1))
    except (linalg.LinAlgError, ValueError) as error:
        raise DesignError("no controller can stabilise the shaped plant: change the loop shape") from error
    spectral_radius = np.abs(np.linalg.eigvals(X @ Z)).max()
    gamma_min = float(np.sqrt(1 + spectral_radius))
    gamma_squared = (slack * gamma_min) ** 2
    L = (1 - gamma_squared) * np.eye(len(A)) + X @ Z
    gain = gamma_squared * np.linalg.solve(L.T, Z @ C.T)
    return control.ss(A - B @ B.T @ X + gain @ C, gain, -B.T @ X, 0), gamma_min


def continuous_plant(system: control.StateSpace, delay_s: float) -> control.StateSpace:
    """Approximate a plant and its dead time by a continuous, rational system.

    A discrete plant is converted by the inverse of Tustin's rule, and dead time by Padé's approximation.
    """
    if system.isdtime(strict=True):
        system = _inverse_tustin(system)
    if not delay_s:
        return system
    unit_delay = control.ss(control.tf(*control.pade(1.0, _PADE_ORDER)))
    return system * control.ss(unit_delay.A / delay_s, unit_delay.B / delay_s, unit_delay.C, unit_delay.D)


def shape_loop(
    plant: control.StateSpace, shape: control.TransferFunction, sample_time_s: float, slack: float = 1.1
) -> ShapedController:
    """Design a controller that brings the loop as near to a desired shape as robustness allows.

    The plant is an all-pass times a stable minimum-phase part Gm. The weight is W = shape / Gm, and the controller
    is W times the one that robustifies shape × all-pass.

    Args:
        plant: A continuous model, with time in seconds.
        shape: The desired open-loop transfer function, likewise.
        sample_time_s: The controller is discretised at this period, by Tustin's rule.
        slack: The controller is designed for γ = slack·γmin.

    Raises:
        DesignError: If no stable loop with this plant can have the shape.
    """
    # Time runs in samples from here on, which keeps the matrices near 1.
    plant = control.ss(plant.A * sample_time_s, plant.B * sample_time_s, plant.C, plant.D)
    poles = plant.poles()
    zeros = plant.zeros()
    zeros = zeros[np.abs(zeros) < _INFINITE_ZERO]
    shape_poles = shape.poles() * sample_time_s
    shape_zeros = shape.zeros() * sample_time_s
    _check_shape(shape_poles, shape_zeros)
    _check_plant(poles, zeros)

    # Roots fix a system up to its gain. Each gain is set by the response at this one point.
    point = _matching_point(np.concatenate([poles, shape_poles]))
    shape_response = complex(shape(point / sample_time_s))
    plant_response = complex(plant(point))
    if plant_response == 0:
        raise DesignError("the plant's input has no effect on its output")

    # No weight may cancel a root in the right half-plane (RHP), so the shaped plant keeps those, in an all-pass.
    rhp_zeros = zeros[zeros.real > 0]
    rhp_poles = poles[poles.real > _AXIS_TOLERANCE]
    all_pass_response = np.prod((rhp_zeros - point) / (rhp_zeros.conj() + point))
    all_pass_response *= np.prod((rhp_poles.conj() + point) / (rhp_poles - point))
    shaped_response = shape_response * all_pass_response
    shaped_plant = from_roots(
        zeros=np.concatenate([shape_zeros, rhp_zeros, _mirrored_left(rhp_poles)]),
        poles=np.concatenate([shape_poles, _mirrored_left(rhp_zeros), rhp_poles]),
        point=point,
        response=shaped_response,
    )
    weight = _weight(
        zeros=np.concatenate([shape_zeros, _mirrored_left(poles)]),
        poles=np.concatenate([shape_poles, _mirrored_left(zeros)]),
        point=point,
        response=shaped_response / plant_response,
    )

    robust_controller, gamma_min = robustify(shaped_plant, slack)
    discrete = (weight * robust_controller).sample(1.0, method="tustin")
    return ShapedController(control.ss(discrete.A, discrete.B, discrete.C, discrete.D, sample_time_s), gamma_min)


def _inverse_tustin(system: control.StateSpace) -> control.StateSpace:
    identity = np.eye(system.nstates)
    half_period_s = system.dt / 2
    inverse = np.linalg.inv(system.A + identity)
    A = inverse @ (system.A - identity) / half_period_s
    B = inverse @ system.B / half_period_s
    C = 2 * system.C @ inverse
    D = system.D - system.C @ inverse @ system.B
    return control.ss(A, B, C, D)


def _check_shape(poles: Roots, zeros: Roots) -> None:
    if len(zeros) >= len(poles):
        raise DesignError("the loop shape must fall off at high frequency: it needs more poles than zeros")
    if (poles.real > _AXIS_TOLERANCE).any() or (zeros.real > -_AXIS_TOLERANCE).any():
        raise DesignError("the loop shape must be stable and minimum-phase, apart from its integrators")


def _check_plant(poles: Roots, zeros: Roots) -> None:
    for pole in poles[poles.real > -_AXIS_TOLERANCE]:
        if any(_cancels(zero, pole) for zero in zeros):
            raise DesignError("the plant cannot be stabilised: a zero hides one of its unstable poles")
    if (np.abs(zeros.real) <= _AXIS_TOLERANCE).any():
        raise DesignError(
            "the plant has a zero at the origin or on the imaginary axis, so no stable loop has the "
            "shape's gain there; under an integrator the actuator would ramp for ever"
        )


def _matching_point(poles: Roots) -> complex:
    """Choose a point on the imaginary axis, below every pole that is not an integrator."""
    frequencies = np.abs(poles)
    slowest = frequencies[frequencies > _AXIS_TOLERANCE].min(initial=_HIGHEST_REFERENCE_FREQUENCY)
    return complex(1j * _MATCHING_FRACTION * slowest)


def _weight(zeros: Roots, poles: Roots, point: complex, response: complex) -> control.StateSpace:
    """Build W = shape / Gm from its roots, and make it proper."""
    zeros, poles = _cancel_on_axis(zeros, poles)
    if (zeros.real > -_AXIS_TOLERANCE).any():
        raise DesignError("the loop shape must hold each of the plant's integrators and undamped poles")
    # Where the plant falls off faster than the shape, W has more zeros than poles.
    excess_zeros = max(len(zeros) - len(poles), 0)
    roll_off_poles = np.full(excess_zeros, _ROLL_OFF_POLE)
    roll_off_response = np.prod(roll_off_poles / (roll_off_poles - point))
    return from_roots(zeros, np.concatenate([poles, roll_off_poles]), point, response * roll_off_response)


def _mirrored_left(roots: Roots) -> Roots:
    """Reflect the roots of the right half-plane into the left."""
    return np.asarray(-np.abs(roots.real) + 1j * roots.imag)


def _cancels(zero: complex, pole: complex) -> bool:
    return abs(pole - zero) <= _CANCELLATION_TOLERANCE * abs(pole) + _AXIS_TOLERANCE


def _cancel_on_axis(zeros: Roots, poles: Roots) -> tuple[Roots, Roots]:
    """Remove each pair of a zero and a pole that meet on the imaginary axis."""
    kept_zeros = []
    kept_poles = list(poles)
    for zero in zeros:
        is_on_axis = zero.real > -_AXIS_TOLERANCE
        cancelled = [pole for pole in kept_poles if _cancels(zero, pole)]
        if is_on_axis and cancelled:
            kept_poles.remove(cancelled[0])
        else:
            kept_zeros.append(zero)
    return np.array(kept_zeros, complex), np.array(kept_poles, complex)
