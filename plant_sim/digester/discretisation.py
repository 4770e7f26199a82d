"""The method of lines: from a discretisation of the height to a state-space model of both phases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import control
import numpy as np

from plant_sim.digester.equations import MINUTE_S, Floats, Parameters, Point
from plant_sim.linear import LinearModel


@dataclass(frozen=True)
class Discretisation:
    """One phase's temperature profile as a vector T, with ∂T/∂z = gradient @ T + inlet_gradient · steam.

    Attributes:
        gradient: The differentiation matrix, per zone height.
        inlet_gradient: What the boundary condition at z = 0 adds to the gradient, per kelvin of steam.
        interpolation: A row for each point that is read. It holds the weight of steam, then of each element of T.
    """

    gradient: Floats
    inlet_gradient: Floats
    interpolation: Floats


def state_space_model(
    parameters: Parameters, discretisation: Discretisation, points: Mapping[str, Point]
) -> LinearModel:
    """Build the continuous model, in seconds. Its states are the liquor's T, then the chips'."""
    gradient = discretisation.gradient
    identity = np.eye(len(gradient))
    liquor_on_liquor = -parameters.vf * gradient - (parameters.df + parameters.kf) * identity
    chips_on_liquor = parameters.df * identity
    liquor_on_chips = parameters.dc * identity
    chips_on_chips = -parameters.vc * gradient - parameters.dc * identity
    A = np.block([[liquor_on_liquor, chips_on_liquor], [liquor_on_chips, chips_on_chips]])

    inlet_gradient = discretisation.inlet_gradient
    B = -np.concatenate([parameters.vf * inlet_gradient, parameters.vc * inlet_gradient])[:, None]

    # Each output reads the states of its own phase, and has zeros for the other.
    reads_chips = np.array([[point.phase == "chips"] for point in points.values()])
    state_weights = discretisation.interpolation[:, 1:]
    C = np.hstack([state_weights * ~reads_chips, state_weights * reads_chips])
    D = discretisation.interpolation[:, :1]

    system = control.ss(A / MINUTE_S, B / MINUTE_S, C, D)
    return LinearModel(system, inputs=("steam",), outputs=tuple(points), delays_s=(0.0,))
