"""The truth: the PDE by upwind discontinuous Galerkin elements.

The scheme conserves heat, so it carries the thin layer in which slow chips meet the steam without
resolving it, and it needs no special case for vc = 0.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import legendre

from plant_sim.digester.equations import Parameters, Point, assemble
from plant_sim.linear import LinearModel

_EDGES = np.array([0, 0.002, 0.012, 0.06, 0.16, 0.28, 0.4, 0.52, 0.64, 0.76, 0.88, 1])
_TERMS = 5
"""Legendre polynomials an element."""


def simulation_model(parameters: Parameters, points: Mapping[str, Point]) -> LinearModel:
    widths, degree = np.diff(_EDGES), np.arange(_TERMS)
    at_inlet = (-1.0) ** degree
    # ∫ Pj Pi' is 2 where i − j is odd and positive; the outflow adds 1 to every entry.
    within = 1.0 - 2.0 * ((degree[:, None] > degree) & ((degree[:, None] - degree) % 2 == 1))
    upstream = -np.outer(at_inlet, np.ones(_TERMS))
    per_mass = np.outer(1 / widths, 2 * degree + 1).ravel()
    slope = np.kron(np.eye(len(widths)), within) + np.kron(np.eye(len(widths), k=-1), upstream)
    inlet = -np.pad(at_inlet, (0, len(slope) - _TERMS))

    weights = np.zeros((len(points), 1 + len(slope)))
    for row, point in zip(weights, points.values(), strict=True):
        if point.height == 0:
            row[0] = 1.0
            continue
        element = int(np.searchsorted(_EDGES, point.height)) - 1
        local = 2 * (point.height - _EDGES[element]) / widths[element] - 1
        row[1 + element * _TERMS :][:_TERMS] = legendre.legvander(local, _TERMS - 1)
    return assemble(parameters, per_mass[:, None] * slope, per_mass * inlet, weights, points)
