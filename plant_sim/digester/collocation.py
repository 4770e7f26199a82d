"""The low-order design model: orthogonal collocation on Gauss–Legendre points, the paper's equations (10) to (16)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import legendre

from plant_sim.digester.discretisation import Discretisation, state_space_model
from plant_sim.digester.equations import Parameters, Point
from plant_sim.linear import LinearModel
from plant_sim.plant import ParameterError

# The most interior points. They give 82 states, which is close to the simulated plant's 110.
MAX_POINTS = 40

# An interpolation weight below this is rounding error. Zeroing it keeps an output on a node free of feedthrough.
_NEGLIGIBLE_WEIGHT = 1e-12


def collocation_model(parameters: Parameters, interior: int, points: Mapping[str, Point]) -> LinearModel:
    """Build a model in which each phase's temperature profile is one polynomial.

    Args:
        parameters: The digester's coefficients.
        interior: N, the number of collocation points between the inlet and the outlet.
        points: Where each output is read, by the output's name.

    Returns:
        The continuous model from `steam` to the points, in seconds and kelvin. Its 2 (N + 1) states are the liquor's
        temperatures at the interior points and the outlet, then those of the chips.

    Raises:
        ParameterError: N is not from 1 to `MAX_POINTS`.
    """
    if not 1 <= interior <= MAX_POINTS:
        raise ParameterError("N", f"must be from 1 to {MAX_POINTS}, not {interior}")

    # Legendre polynomials live on ξ = 2z − 1, which runs from −1 at the inlet to 1 at the outlet.
    gauss_points, _ = legendre.leggauss(interior)
    nodes = np.concatenate([[-1.0], gauss_points, [1.0]])

    # Column j holds the Legendre coefficients of the Lagrange polynomial that is 1 at node j and 0 at the others.
    lagrange = np.linalg.inv(legendre.legvander(nodes, interior + 1))

    # ∂/∂z = 2 ∂/∂ξ. The inlet's temperature is the input, so the inlet has a column but no row.
    gradient = 2 * legendre.legval(nodes[1:], legendre.legder(lagrange)).T

    read_at = np.array([2 * point.height - 1 for point in points.values()])
    interpolation = legendre.legval(read_at, lagrange).T
    interpolation[np.abs(interpolation) < _NEGLIGIBLE_WEIGHT] = 0.0

    discretisation = Discretisation(
        gradient=gradient[:, 1:],
        inlet_gradient=gradient[:, 0],
        interpolation=interpolation,
    )
    return state_space_model(parameters, discretisation, points)
