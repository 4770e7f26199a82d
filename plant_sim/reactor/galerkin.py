"""The transport by continuous Galerkin elements: many for the truth, one for the low-order model.

Danckwerts' boundaries enter through the weak form. A constant is among the test functions, so
mass is conserved on any mesh, and the scheme is stable however thin the reaction's layer.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.polynomial import legendre

from plant_sim.plant import ParameterError
from plant_sim.reactor.equations import PERCENTS, Floats, Parameters, Transport

MAX_NODES = 16
_TRUTH_NODES = 7
_EVEN_ELEMENTS = 8
_GRADING, _MOST_GRADES = 4.0, 4


def simulation_transport(p: Parameters) -> Transport:
    """Even elements, graded down to the reaction's layer at the inlet and to the outflow's at the outlet."""

    def grades(thickness_m: float) -> Floats:
        wanted = math.log(max(p.length / _EVEN_ELEMENTS / thickness_m, 1.0), _GRADING)
        return _GRADING ** -np.arange(1.0, min(math.ceil(wanted), _MOST_GRADES) + 1) / _EVEN_ELEMENTS

    inlet = grades(math.sqrt(p.dispersion / p.k0) if p.k0 else p.length)
    outlet = 1 - grades(2 * p.dispersion / p.velocity)
    edges = np.sort(np.concatenate([np.linspace(0, 1, _EVEN_ELEMENTS + 1), inlet, outlet]))
    return _transport(p, edges * p.length, _TRUTH_NODES)


def low_order_transport(p: Parameters, nodes: int) -> Transport:
    """One polynomial over the whole length, with `nodes` states."""
    if not 2 <= nodes <= MAX_NODES:
        raise ParameterError("N", f"must be from 2 to {MAX_NODES}, not {nodes}")
    return _transport(p, np.array([0, p.length]), nodes)


def _transport(p: Parameters, edges_m: Floats, nodes: int) -> Transport:
    # Column j holds the Legendre coefficients of the polynomial that is 1 at node j and 0 at the others.
    lagrange = np.linalg.inv(legendre.legvander(-np.cos(np.linspace(0, np.pi, nodes)), nodes - 1))
    points, weights = legendre.leggauss(nodes)
    values, slopes = legendre.legval(points, lagrange), legendre.legval(points, legendre.legder(lagrange))

    size = (len(edges_m) - 1) * (nodes - 1) + 1
    mass, flux = np.zeros((size, size)), np.zeros((size, size))
    window, profile = np.zeros(size), np.zeros((len(PERCENTS), size))
    places_m = np.array(PERCENTS) / 100 * p.length
    for element, (left, right) in enumerate(itertools.pairwise(edges_m)):
        own, half = slice(element * (nodes - 1), element * (nodes - 1) + nodes), (right - left) / 2
        mass[own, own] += half * (values * weights) @ values.T
        flux[own, own] += (slopes * weights) @ (p.velocity * values - p.dispersion * slopes / half).T
        share = min(max((right - p.length + p.window_m) / (right - left), 0.0), 1.0)
        window[own] += share * half * legendre.legval(1 + share * (points - 1), lagrange) @ weights
        inside = (left <= places_m) & (places_m <= right)
        profile[inside] = 0.0
        profile[inside, own] = legendre.legval((places_m[inside] - left) / half - 1, lagrange).T
    flux[-1, -1] -= p.velocity
    A, feed, indicator = (np.linalg.solve(mass, part) for part in (flux, p.velocity * np.eye(size)[0], window))
    return Transport(A, feed, window, indicator, profile, mass.sum(axis=0))
