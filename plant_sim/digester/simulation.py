"""The simulated plant: the transport equations, by upwind discontinuous Galerkin elements.

Within each element a temperature is a sum of Legendre polynomials P0, P1, …, whose coefficients are the states.
The scheme conserves heat. It therefore need not resolve the thin layer in which slow chips meet the steam, and it
needs no special case for vc = 0.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import legendre

from plant_sim.digester.discretisation import Discretisation, state_space_model
from plant_sim.digester.equations import Floats, Parameters, Point
from plant_sim.linear import LinearModel

# The heights at which elements meet. Elements are narrow at the inlet, where the chips' temperature changes fastest.
_ELEMENT_EDGES = np.array([0, 0.002, 0.012, 0.06, 0.16, 0.28, 0.4, 0.52, 0.64, 0.76, 0.88, 1])
_ELEMENT_WIDTHS = np.diff(_ELEMENT_EDGES)

# With this many, the frequency response is within 0.003 of the exact one over the paper's Table 1, to 0.3 rad/min.
_POLYNOMIALS_PER_ELEMENT = 5
_STATES_PER_PHASE = len(_ELEMENT_WIDTHS) * _POLYNOMIALS_PER_ELEMENT


def simulation_model(parameters: Parameters, points: Mapping[str, Point]) -> LinearModel:
    """Build the high-order model that stands in for the real digester.

    Args:
        parameters: The digester's coefficients.
        points: Where each output is read, by the output's name.

    Returns:
        The continuous model from `steam` to the points, in seconds and kelvin.
    """
    gradient, inlet_gradient = _upwind_gradient()
    interpolation = np.array([_interpolation_row(point.height) for point in points.values()])
    return state_space_model(parameters, Discretisation(gradient, inlet_gradient, interpolation), points)


def _upwind_gradient() -> tuple[Floats, Floats]:
    """Return the weak form of ∂/∂z: the matrix that acts on the states, and the vector that steam multiplies.

    Row i tests an element's gradient with Pi. Integration by parts gives the outflow, less ∫ T Pi', less the inflow.
    """
    elements = len(_ELEMENT_WIDTHS)
    degrees = np.arange(_POLYNOMIALS_PER_ELEMENT)
    value_at_inflow = (-1.0) ** degrees
    value_at_outflow = np.ones(_POLYNOMIALS_PER_ELEMENT)

    # The outflow adds 1 to every entry. ∫ Pj Pi' is 2 where i − j is odd and positive, and 0 elsewhere.
    degree_gap = degrees[:, None] - degrees
    volume_integral = np.where((degree_gap > 0) & (degree_gap % 2 == 1), 2.0, 0.0)
    from_own_element = 1.0 - volume_integral

    # Upwinding: an element's inflow is the outflow of the element before it. The first element's inflow is steam.
    from_upstream_element = -np.outer(value_at_inflow, value_at_outflow)
    from_steam = -np.pad(value_at_inflow, (0, _STATES_PER_PHASE - _POLYNOMIALS_PER_ELEMENT))
    from_states = np.kron(np.eye(elements), from_own_element) + np.kron(np.eye(elements, k=-1), from_upstream_element)

    # The mass matrix is diagonal: ∫ Pi² dz = width / (2i + 1).
    inverse_mass = np.outer(1 / _ELEMENT_WIDTHS, 2 * degrees + 1).ravel()
    return inverse_mass[:, None] * from_states, inverse_mass * from_steam


def _interpolation_row(height: float) -> Floats:
    """Return the weights of steam, then of each state, in the temperature at this height."""
    row = np.zeros(1 + _STATES_PER_PHASE)
    if height == 0:
        row[0] = 1.0
        return row
    # A height on an edge belongs to the upstream element.
    element = int(np.searchsorted(_ELEMENT_EDGES, height)) - 1
    local_coordinate = 2 * (height - _ELEMENT_EDGES[element]) / _ELEMENT_WIDTHS[element] - 1
    first = 1 + element * _POLYNOMIALS_PER_ELEMENT
    row[first : first + _POLYNOMIALS_PER_ELEMENT] = legendre.legvander(local_coordinate, _POLYNOMIALS_PER_ELEMENT - 1)
    return row
