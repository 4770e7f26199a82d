"""The material laws, and the balances of water and heat: equations (1) and (2) of the paper.

    ∂x/∂t = ∇·(δ(T) ∇x)          at the surface, water leaves at  m = β (φ(x, T) ρsat(T) − ρ∞)
    s(x) ∂T/∂t = ∇·(λ(x) ∇T)     and heat enters at  α (T∞ − T) − Δh m

The laws take numbers or arrays. `chip` is a `Parameters`, or in compiled code its packed record.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from plant_sim.dryer.grid import Floats

_CELSIUS_K, _ROOM_K = 273.15, 293.15
_VAPOUR_GAS_CONSTANT = 461.5
_CLAUSIUS_K = 5400.0
"""d ln(ρsat)/dT is below this over T²."""


def heat_capacity(chip: Any, moisture: Any) -> Any:
    """s, in J/(m³ K)."""
    return chip.dry_density * (chip.wood_heat_capacity + chip.water_heat_capacity * moisture)


def conductivity(chip: Any, moisture: Any) -> Any:
    """λ across the fibre, in W/(m K)."""
    return chip.conductivity + chip.conductivity_slope * moisture


def diffusivity(chip: Any, temperature: Any) -> Any:
    """δ across the fibre, in m²/s."""
    return chip.diffusivity * np.exp(chip.diffusivity_exponent * np.log(temperature / _ROOM_K))


def activity(chip: Any, moisture: Any, temperature: Any) -> Any:
    """φ: the relative humidity of air in balance with the wood."""
    return 1.0 - np.maximum(1.0 - moisture / chip.fibre_saturation, 0.0) ** (chip.isotherm_exponent * temperature)


def saturated_vapour(temperature: Any) -> Any:
    """ρsat in kg/m³, from Buck's pressure over water."""
    celsius = temperature - _CELSIUS_K
    pressure = 611.21 * np.exp((18.678 - celsius / 234.5) * celsius / (257.14 + celsius))
    return pressure / (_VAPOUR_GAS_CONSTANT * temperature)


for _law in (heat_capacity, conductivity, diffusivity, activity, saturated_vapour):
    register_jitable(error_model="numpy")(_law)


@numba.njit(cache=True, error_model="numpy")
def rates(packed: Any, arrays: Any, air: float, state: Floats, change: Floats) -> float:
    """Fill `change` with d(state)/dt, where the state is every node's moisture, then every temperature.

    Gives a bound on the fastest rate of decay, by Gershgorin's discs.
    """
    chip = packed[0]
    volume, area, pairs, for_water, for_heat = arrays
    count = len(volume)
    spreading, water_links, heat_links = np.empty(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        spreading[i] = diffusivity(chip, state[count + i])
        change[i] = change[count + i] = 0.0
    for face in range(len(pairs)):
        i, j = pairs[face, 0], pairs[face, 1]
        water = for_water[face] * 0.5 * (spreading[i] + spreading[j])
        heat = for_heat[face] * conductivity(chip, 0.5 * (state[i] + state[j]))
        water_flow, heat_flow = water * (state[j] - state[i]), heat * (state[count + j] - state[count + i])
        change[i] += water_flow
        change[j] -= water_flow
        change[count + i] += heat_flow
        change[count + j] -= heat_flow
        water_links[i] += water
        water_links[j] += water
        heat_links[i] += heat
        heat_links[j] += heat
    fastest = 0.0
    for i in range(count):
        moisture, temperature = state[i], state[count + i]
        per_capacity, per_volume, surface = 1.0 / heat_capacity(chip, moisture), 1.0 / volume[i], 0.0
        if area[i]:
            most = chip.mass_transfer * saturated_vapour(temperature)
            leaving = most * activity(chip, moisture, temperature)
            evaporation = leaving - chip.mass_transfer * chip.air_humidity
            change[i] -= area[i] * evaporation / chip.dry_density
            change[count + i] += area[i] * (chip.heat_transfer * (air - temperature) - chip.latent_heat * evaporation)
            surface = (chip.heat_transfer + chip.latent_heat * leaving * _CLAUSIUS_K / temperature**2) * per_capacity
            surface += most * chip.isotherm_exponent * temperature / (chip.fibre_saturation * chip.dry_density)
        change[i] *= per_volume
        change[count + i] *= per_volume * per_capacity
        inner = 2.0 * max(water_links[i], heat_links[i] * per_capacity)
        fastest = max(fastest, (inner + area[i] * surface) * per_volume)
    return fastest


@numba.njit(cache=True)
def rates_of_each(packed: Any, arrays: Any, air: float, states: Floats) -> Floats:
    """d(state)/dt for each row of `states`."""
    changes = np.empty_like(states)
    for row in range(len(states)):
        rates(packed, arrays, air, states[row], changes[row])
    return changes
