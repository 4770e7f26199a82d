"""The digester's parameters, and the exact frequency response of its transport equations."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from plant_sim.plant import ParameterError

Floats = NDArray[np.float64]

MINUTE_S = 60.0

# The upper limit of every parameter, per minute. A mill's values are below 1, so more than this is a mistake.
_MAX_PARAMETER = 100


@dataclass(frozen=True)
class Parameters:
    """The coefficients of the transport equations. The defaults are the middle of the paper's Table 1.

    Attributes:
        vf: Velocity of the liquor, in zone heights per minute.
        df: Rate at which the liquor's temperature approaches that of the chips, per minute.
        vc: Velocity of the chips, in zone heights per minute.
        dc: Rate at which the chips' temperature approaches that of the liquor, per minute.
        kf: Rate at which the liquor loses heat to the surroundings, per minute.
    """

    vf: float = 0.0166
    df: float = 0.07695
    vc: float = 0.00015
    dc: float = 0.1894
    kf: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.vf <= _MAX_PARAMETER:
            raise ParameterError("vf", f"must be above 0, up to {_MAX_PARAMETER}")
        for name, value in vars(self).items():
            if not 0 <= value <= _MAX_PARAMETER:
                raise ParameterError(name, f"must be 0 or more, up to {_MAX_PARAMETER}")


@dataclass(frozen=True)
class Point:
    """A place where a temperature is read.

    Attributes:
        phase: Which of the two temperatures is read.
        height: The position z, from 0 at the inlet to 1 at the outlet.
    """

    phase: Literal["liquor", "chips"]
    height: float


OUTLET = Point("liquor", 1.0)


def exact_response(parameters: Parameters, omega_rad_s: ArrayLike, point: Point = OUTLET) -> NDArray[np.complex128]:
    """Compute the frequency response from steam to a point, with no spatial discretisation.

    These are the paper's G1 for the liquor and G2 for the chips. The Laplace transform in time leaves two ordinary
    differential equations in z, with Tf(0) = Tc(0) = 1:

        dTf/dz = −a1 Tf + b1 Tc
        dTc/dz =  b2 Tf − a2 Tc

    Args:
        parameters: The digester's coefficients.
        omega_rad_s: The frequencies.
        point: Where the temperature is read.

    Returns:
        The complex gain at each frequency, in kelvin per kelvin.
    """
    s = 1j * np.asarray(omega_rad_s, float) * MINUTE_S
    z = point.height
    a1 = (s + parameters.df + parameters.kf) / parameters.vf
    b1 = parameters.df / parameters.vf

    if parameters.vc == 0:
        # Chips that stand still follow the liquor through a first-order lag, so one equation is left.
        chip_lag = parameters.dc / (s + parameters.dc)
        liquor = np.exp(-z * (a1 - b1 * chip_lag))
        if point.phase == "chips" and z > 0:
            return np.asarray(liquor * chip_lag)
        return np.asarray(liquor)

    a2 = (s + parameters.dc) / parameters.vc
    b2 = parameters.dc / parameters.vc

    # The two eigenvalues. The slow one comes from their product, so that a small vc loses no digits.
    determinant = a1 * a2 - b1 * b2
    fast = -(a1 + a2) * (1 + np.sqrt(1 - 4 * determinant / (a1 + a2) ** 2)) / 2
    slow = determinant / fast

    # The sum of the two exponentials that is 1 at the inlet, and has this phase's gradient there.
    inlet_gradient = b1 - a1 if point.phase == "liquor" else b2 - a2
    slow_part = (inlet_gradient - fast) * np.exp(slow * z)
    fast_part = (slow - inlet_gradient) * np.exp(fast * z)
    return np.asarray((slow_part + fast_part) / (slow - fast))


def error_bound(
    nominal: NDArray[np.complex128], omega_rad_s: ArrayLike, box: Mapping[str, tuple[float, float]]
) -> Floats:
    """Compute a model's largest additive error over the corners of a parameter box: the paper's equation (19).

    Args:
        nominal: The model's frequency response from steam to the outlet.
        omega_rad_s: The frequencies of `nominal`.
        box: The lowest and highest value of each parameter, by name. One that is left out has its default.

    Returns:
        At each frequency, the largest distance from `nominal` to a corner's exact response, in kelvin per kelvin.
    """
    errors = []
    for corner in itertools.product(*box.values()):
        parameters = Parameters(**dict(zip(box, corner, strict=True)))
        errors.append(np.abs(exact_response(parameters, omega_rad_s) - nominal))
    return np.asarray(np.max(errors, axis=0))
