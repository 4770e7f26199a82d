"""The low-order model: orthogonal collocation on Gauss–Legendre points, the paper's (10)–(16)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import legendre

from plant_sim.digester.equations import Parameters, Point, assemble
from plant_sim.linear import LinearModel
from plant_sim.plant import ParameterError

MAX_POINTS = 40


def collocation_model(parameters: Parameters, interior: int, points: Mapping[str, Point]) -> LinearModel:
    """2 (N + 1) states for N interior points: liquor, then chips, at those points and at the outlet."""
    if not 1 <= interior <= MAX_POINTS:
        raise ParameterError("N", f"must be from 1 to {MAX_POINTS}, not {interior}")
    nodes = np.concatenate([[-1.0], legendre.leggauss(interior)[0], [1.0]])
    # Column j holds the Legendre coefficients of the Lagrange polynomial that is 1 at node j.
    lagrange = np.linalg.inv(legendre.legvander(nodes, interior + 1))
    slope = 2 * legendre.legval(nodes[1:], legendre.legder(lagrange)).T
    weights = legendre.legval(np.array([2 * point.height - 1 for point in points.values()]), lagrange).T
    weights[np.abs(weights) < 1e-12] = 0.0
    return assemble(parameters, slope[:, 1:], slope[:, 0], weights, points)
