"""The transport by continuous Galerkin elements: many for the simulated plant, and one for the low-order model.

With a basis function φi for each node, the weak form of the transport equation is

    Σj (∫ φi φj) dxj/dt = Σj (∫ φi' (v φj − Da φj')) xj + φi(0) v inlet − φi(L) v x(L)

Danckwerts' boundary conditions are its last two terms. The basis can represent a constant, so mass is conserved on any
mesh, and the scheme is stable however thin the layer in which the reactant is used up.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.polynomial import legendre

from plant_sim.plant import ParameterError
from plant_sim.reactor.equations import PERCENTS, Floats, Parameters, Transport

# The most nodes of the low-order model. Each is a state of the observer, for each species.
MAX_NODES = 16

# The simulated plant starts from this many equal elements, with polynomials of degree 6. Its three slowest decay
# rates are then within 0.01% of the closed form.
_UNIFORM_ELEMENTS = 8
_SIMULATION_NODES_PER_ELEMENT = 7

# Toward a boundary layer, each added edge is this many times closer to the end than the one before.
_GRADING_RATIO = 4.0

# The most edges that are added at each end. This bounds the model's order and stiffness when a layer is very thin.
_MAX_GRADED_EDGES = 4


def simulation_transport(parameters: Parameters) -> Transport:
    """Discretise the transport finely enough to stand in for the real reactor.

    Args:
        parameters: The reactor's constants.

    Returns:
        The transport on equal elements, of which the first and last are subdivided down to their boundary layers.
    """
    # A fast reaction uses up the reactant close to the inlet. A fast flow flattens the profile close to the outlet.
    reaction_layer_m = math.sqrt(parameters.dispersion / parameters.k0) if parameters.k0 else parameters.length
    outflow_layer_m = 2 * parameters.dispersion / parameters.velocity

    uniform_edges = np.linspace(0, 1, _UNIFORM_ELEMENTS + 1)
    inlet_edges = _graded_edges(parameters.length, reaction_layer_m)
    outlet_edges = 1 - _graded_edges(parameters.length, outflow_layer_m)
    edges = np.sort(np.concatenate([uniform_edges, inlet_edges, outlet_edges]))
    return _transport(parameters, edges * parameters.length, _SIMULATION_NODES_PER_ELEMENT)


def low_order_transport(parameters: Parameters, nodes: int) -> Transport:
    """Discretise the transport by one polynomial over the whole length.

    Args:
        parameters: The reactor's constants.
        nodes: N, the number of states. The polynomial's degree is one less.

    Raises:
        ParameterError: N is not from 2 to `MAX_NODES`.
    """
    if not 2 <= nodes <= MAX_NODES:
        raise ParameterError("N", f"must be from 2 to {MAX_NODES}, not {nodes}")
    return _transport(parameters, np.array([0, parameters.length]), nodes)


def _graded_edges(length_m: float, layer_m: float) -> Floats:
    """Return the edges that resolve a boundary layer, as distances from its end in fractions of the length."""
    layers_per_element = max(length_m / _UNIFORM_ELEMENTS / layer_m, 1.0)
    count = min(math.ceil(math.log(layers_per_element, _GRADING_RATIO)), _MAX_GRADED_EDGES)
    return _GRADING_RATIO ** -np.arange(1.0, count + 1) / _UNIFORM_ELEMENTS


def _lagrange_basis(nodes: int) -> Floats:
    """Return an element's basis on its local coordinate, which runs from −1 to 1.

    Column j holds the Legendre coefficients of the polynomial that is 1 at node j and 0 at the others.
    """
    chebyshev_lobatto_nodes = -np.cos(np.linspace(0, np.pi, nodes))
    return np.asarray(np.linalg.inv(legendre.legvander(chebyshev_lobatto_nodes, nodes - 1)), float)


def _transport(parameters: Parameters, edges_m: Floats, nodes_per_element: int) -> Transport:
    """Assemble the weak form element by element, and solve it for dx/dt."""
    # Every integral is by Gauss–Legendre quadrature. These arrays have a row for each basis function.
    basis = _lagrange_basis(nodes_per_element)
    gauss_points, gauss_weights = legendre.leggauss(nodes_per_element)
    values = legendre.legval(gauss_points, basis)
    slopes = legendre.legval(gauss_points, legendre.legder(basis))

    # Neighbouring elements share the node on their common edge.
    degree = nodes_per_element - 1
    states = (len(edges_m) - 1) * degree + 1
    mass = np.zeros((states, states))
    flux = np.zeros((states, states))
    window = np.zeros(states)
    profile = np.zeros((len(PERCENTS), states))
    profile_positions_m = np.array(PERCENTS) / 100 * parameters.length

    for element, (left_m, right_m) in enumerate(itertools.pairwise(edges_m)):
        nodes = slice(element * degree, element * degree + nodes_per_element)
        half_width_m = (right_m - left_m) / 2

        # ∫ φi φj, and ∫ φi' (v φj − Da φj').
        mass[nodes, nodes] += half_width_m * (values * gauss_weights) @ values.T
        basis_flux = parameters.velocity * values - parameters.dispersion * slopes / half_width_m
        flux[nodes, nodes] += (slopes * gauss_weights) @ basis_flux.T

        # ∫ φi over the element's downstream part that lies in the window.
        past_window_start_m = right_m - parameters.length + parameters.window_m
        fraction_in_window = min(max(past_window_start_m / (right_m - left_m), 0.0), 1.0)
        values_in_window = legendre.legval(1 + fraction_in_window * (gauss_points - 1), basis)
        window[nodes] += fraction_in_window * half_width_m * values_in_window @ gauss_weights

        # φi at the profile's positions. A position on an edge is read from the later element alone.
        inside = (left_m <= profile_positions_m) & (profile_positions_m <= right_m)
        local_positions = (profile_positions_m[inside] - left_m) / half_width_m - 1
        profile[inside] = 0.0
        profile[inside, nodes] = legendre.legval(local_positions, basis).T

    # The boundary terms: the feed enters at the first node, and the flow leaves at the last.
    inflow = np.zeros(states)
    inflow[0] = parameters.velocity
    flux[-1, -1] -= parameters.velocity

    return Transport(
        A=np.asarray(np.linalg.solve(mass, flux), float),
        feed=np.asarray(np.linalg.solve(mass, inflow), float),
        window=window,
        indicator=np.asarray(np.linalg.solve(mass, window), float),
        profile=profile,
        content=mass.sum(axis=0),
    )
