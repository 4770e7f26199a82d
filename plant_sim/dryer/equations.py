"""The material properties, and the balances of water and heat: equations (1) and (2) of the paper.

    ∂x/∂t = ∇·(δ(T) ∇x)          at the surface, water leaves at  m = β (φ(x, T) ρsat(T) − ρ∞)
    s(x) ∂T/∂t = ∇·(λ(x) ∇T)     and heat enters at  α (T∞ − T) − Δh m

x is the moisture, T the temperature and T∞ the air's. `Parameters` gives the constants.

The properties take numbers or arrays. Their `chip` is a `Parameters` or, in compiled code, its packed record.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from plant_sim.dryer.grid import Floats, GridArrays

_ZERO_CELSIUS_K = 273.15
# `Parameters.diffusivity` is given at this temperature: 20 °C.
_REFERENCE_TEMPERATURE_K = 293.15
# The specific gas constant of water vapour.
_VAPOUR_GAS_CONSTANT_J_KG_K = 461.5
# By the Clausius-Clapeyron relation, d ln(ρsat)/dT is below this over T².
_CLAUSIUS_CLAPEYRON_K = 5400.0


def heat_capacity(chip: Any, moisture: Any) -> Any:
    """Compute s, the heat capacity of moist wood, in J/(m³·K)."""
    return chip.dry_density * (chip.wood_heat_capacity + chip.water_heat_capacity * moisture)


def conductivity(chip: Any, moisture: Any) -> Any:
    """Compute λ, the thermal conductivity across the fibre, in W/(m·K)."""
    return chip.conductivity + chip.conductivity_slope * moisture


def diffusivity(chip: Any, temperature: Any) -> Any:
    """Compute δ, the diffusivity of water across the fibre, in m²/s."""
    return chip.diffusivity * np.exp(chip.diffusivity_exponent * np.log(temperature / _REFERENCE_TEMPERATURE_K))


def activity(chip: Any, moisture: Any, temperature: Any) -> Any:
    """Compute φ, the water activity: the relative humidity, from 0 to 1, of air in equilibrium with the wood."""
    below_saturation = np.maximum(1.0 - moisture / chip.fibre_saturation, 0.0)
    return 1.0 - below_saturation ** (chip.isotherm_exponent * temperature)


def saturated_vapour(temperature: Any) -> Any:
    """Compute ρsat, the density of saturated vapour in kg/m³, from Buck's equation for the pressure over water."""
    celsius = temperature - _ZERO_CELSIUS_K
    pressure_pa = 611.21 * np.exp((18.678 - celsius / 234.5) * celsius / (257.14 + celsius))
    return pressure_pa / (_VAPOUR_GAS_CONSTANT_J_KG_K * temperature)


# Let compiled code call the properties too.
for _property in (heat_capacity, conductivity, diffusivity, activity, saturated_vapour):
    register_jitable(error_model="numpy")(_property)


@numba.njit(cache=True, error_model="numpy")
def rates(packed: Any, arrays: GridArrays, air: float, state: Floats, change: Floats) -> float:
    """Evaluate the balances of water and heat.

    Args:
        packed: The chip, from `Parameters.packed`.
        arrays: The grid, from `Grid.arrays`.
        air: The air's temperature, in K.
        state: Every node's moisture, then every node's temperature.
        change: Is filled with the state's rate of change, per second.

    Returns:
        A bound on the fastest rate of decay, per second, by Gershgorin's discs. It limits the integrator's step.
    """
    chip = packed[0]
    volume, area, pairs, for_water, for_heat = arrays
    # Node i has its moisture at i, and its temperature at nodes + i.
    nodes = len(volume)

    node_diffusivity = np.empty(nodes)
    for i in range(nodes):
        node_diffusivity[i] = diffusivity(chip, state[nodes + i])
        change[i] = 0.0
        change[nodes + i] = 0.0

    # Sum the flows across the inner faces, and each node's conductances.
    total_water_conductance = np.zeros(nodes)
    total_heat_conductance = np.zeros(nodes)
    for face in range(len(pairs)):
        i = pairs[face, 0]
        j = pairs[face, 1]
        water_conductance = for_water[face] * 0.5 * (node_diffusivity[i] + node_diffusivity[j])
        heat_conductance = for_heat[face] * conductivity(chip, 0.5 * (state[i] + state[j]))
        water_flow = water_conductance * (state[j] - state[i])
        heat_flow = heat_conductance * (state[nodes + j] - state[nodes + i])
        change[i] += water_flow
        change[j] -= water_flow
        change[nodes + i] += heat_flow
        change[nodes + j] -= heat_flow
        total_water_conductance[i] += water_conductance
        total_water_conductance[j] += water_conductance
        total_heat_conductance[i] += heat_conductance
        total_heat_conductance[j] += heat_conductance

    # Add the flows across the surface, and divide by what each node stores.
    fastest_rate = 0.0
    for i in range(nodes):
        moisture = state[i]
        temperature = state[nodes + i]
        inverse_capacity = 1.0 / heat_capacity(chip, moisture)
        inverse_volume = 1.0 / volume[i]
        surface_stiffness = 0.0
        if area[i]:
            # The vapour that would leave for perfectly dry air: from free water, and from this wood.
            free_water_flux = chip.mass_transfer * saturated_vapour(temperature)
            outward_flux = free_water_flux * activity(chip, moisture, temperature)
            evaporation = outward_flux - chip.mass_transfer * chip.air_humidity
            heat_flux = chip.heat_transfer * (air - temperature) - chip.latent_heat * evaporation
            change[i] -= area[i] * evaporation / chip.dry_density
            change[nodes + i] += area[i] * heat_flux

            # Bound the slope of the heat flux in T, and that of the water flux in x.
            heat_slope = chip.heat_transfer + chip.latent_heat * outward_flux * _CLAUSIUS_CLAPEYRON_K / temperature**2
            bound_water_kg_m3 = chip.fibre_saturation * chip.dry_density
            water_stiffness = free_water_flux * chip.isotherm_exponent * temperature / bound_water_kg_m3
            surface_stiffness = heat_slope * inverse_capacity + water_stiffness
        change[i] *= inverse_volume
        change[nodes + i] *= inverse_volume * inverse_capacity

        inner_stiffness = 2.0 * max(total_water_conductance[i], total_heat_conductance[i] * inverse_capacity)
        fastest_rate = max(fastest_rate, (inner_stiffness + area[i] * surface_stiffness) * inverse_volume)
    return fastest_rate


@numba.njit(cache=True)
def rates_of_each(packed: Any, arrays: GridArrays, air: float, states: Floats) -> Floats:
    """Compute the rate of change of each row of `states`. The other arguments are those of `rates`."""
    changes = np.empty_like(states)
    for row in range(len(states)):
        rates(packed, arrays, air, states[row], changes[row])
    return changes
