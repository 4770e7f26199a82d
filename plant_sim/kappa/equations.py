"""The balances of each cell, and their integration, compiled by numba.

    r      = (k1 OH + k2 √(OH·HS)) max(s − s∞, 0)                  dissolution, with OH, HS = m / ε
    s'     = a (s_up − s) − r                                      solids
    m'     = a (m_up − m) + D (ε f − m) + q f + stoichiometry · r  species in the entrapped liquor
    H'     = a (H_up − H) + U (Tf − Tc) + Cl q Tf + ΔH Σr          heat in the chips
    Vf f'  = Σ F_in (f_in − f) − Vc D (ε f − m)                    species in the free liquor
    Vf Tf' = Σ F_in (T_in − Tf) − Vc U (Tf − Tc) / Cl              temperature of the free liquor

    s, m     kg per m³ of chips. s∞ is the part of s that never reacts, and "up" marks the cell above
    f        kg per m³ of free liquor
    H        (wood's heat capacity + Cl ε) Tc, in kJ per m³ of chips. Tc is the chips' temperature
    Vc, Vf   the cell's volumes of chips and of free liquor, in m³
    F_in     each flow of free liquor into the cell, in m³/min
    a        chip flow / Vc, per minute
    ε        the chips' porosity, 1 − Σs / ρ
    q        the pore volume that dissolution opens, Σr / ρ, per minute

`Constants` and `Wood` give D, U, Cl, ΔH, ρ, k1 and k2. The state has a row for each quantity and a column for each
cell, numbered from 1. One more column at each end holds what is fed there.

Each loop over cells is innermost and does little, so that the compiler vectorises it. All compiled code stays in this
file, because numba renews a cached function only when that function's own file changes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from plant_sim.kappa.digester import Floats

# The solids, which are also the first rows of the state.
FAST_LIGNIN = 0
SLOW_LIGNIN = 1
CELLULOSE = 2
XYLAN = 3
GLUCOMANNAN = 4
SOLID_COUNT = 5

# The species that are dissolved in a liquor.
ALKALI = 0
SPENT_ALKALI = 1
SULFIDE = 2
SPENT_SULFIDE = 3
DISSOLVED_LIGNIN = 4
DISSOLVED_CARBOHYDRATE = 5
SPECIES_COUNT = 6

# The state's other rows. A species has the rows ENTRAPPED + species and FREE + species.
ENTRAPPED = SOLID_COUNT
HEAT = ENTRAPPED + SPECIES_COUNT
FREE = HEAT + 1
LIQUOR_TEMPERATURE = FREE + SPECIES_COUNT
STATE_ROWS = LIQUOR_TEMPERATURE + 1

# The coefficients that follow Arrhenius' law. A solid's rate constants are at _K1 + solid and _K2 + solid.
_K1 = 0
_K2 = SOLID_COUNT
_DIFFUSION = 2 * SOLID_COUNT
_COEFFICIENT_COUNT = _DIFFUSION + 1

ZERO_CELSIUS_K = 273.15
GAS_CONSTANT_KJ_MOL_K = 8.314462618e-3

# Arrhenius' law is written about this cooking temperature, so that its exponents stay in the range of `_exp`.
REFERENCE_TEMPERATURE_K = 420.0

# The step's length is checked once in this many steps. The rates change little in between, and a check is costly.
_STEPS_BETWEEN_CHECKS = 8

# A step that is too long is cut by this factor more than it needs, so that a slow drift does not cut it at each check.
_STEP_MARGIN = 1.02

# The step limit divides by the alkali in the pores. It takes at least this much, in kg per m³ of chips.
_MIN_ALKALI = 0.01

_compiled = numba.njit(cache=True, error_model="numpy", fastmath={"contract"})


class Vessel(NamedTuple):
    """A `Digester`, as the arrays and numbers that compiled code can take."""

    inverse_chip_volume: Floats  # 1 / Vc of each column
    inverse_free_volume: Floats  # 1 / Vf of each column
    reference_coefficients: Floats  # five k1, five k2, then D / √T, at the reference temperature
    activation_temperatures_k: Floats  # E / R of each of those
    unreactive: Floats  # s∞ of each solid
    gain_per_lignin: Floats  # kg of each species that a kg of dissolving lignin gives
    gain_per_carbohydrate: Floats
    heater_from_cells: NDArray[np.int64]
    heater_to_cells: NDArray[np.int64]
    heater_flows: Floats  # m³/min
    extraction_cell: int
    wall_density: float  # ρ
    wood_heat_capacity: float  # kJ/K per m³ of chips
    liquor_heat_capacity: float  # Cl
    heat_transfer: float  # U
    reaction_heat: float  # ΔH


class Inputs(NamedTuple):
    """The inputs that the state's two feed columns do not hold."""

    chip_flow: float  # m³/min
    top_liquor_flow: float  # the free liquor that enters at the top, in m³/min
    wash_liquor_flow: float  # m³/min
    heater_temperatures: Floats  # °C


class Terms(NamedTuple):
    """The intermediate terms of the balances, as `derivative` last found them. Each has the state's columns."""

    porosity: Floats  # ε
    chip_temperature: Floats  # Tc, in °C
    inverse_temperature_offset: Floats  # 1 / Tc − 1 / reference temperature, per K
    alkali: Floats  # OH, in kg per m³ of entrapped liquor
    alkali_sulfide_mean: Floats  # √(OH·HS)
    coefficients: Floats  # a row for each of five k1, five k2 and D
    dissolution: Floats  # r, with a row for each solid
    lignin_dissolution: Floats  # Σr over the lignins
    carbohydrate_dissolution: Floats  # Σr over the carbohydrates
    pore_growth: Floats  # q
    liquor_gain: Floats  # the free liquor that heaters bring, less what heaters and new pores take, in m³/min
    downward_flow: Floats  # the free liquor that leaves through the column's bottom, in m³/min
    renewal_from_above: Floats  # F_in / Vf, per minute
    renewal_from_below: Floats
    chips_per_liquor: Floats  # Vc / Vf

    @classmethod
    def zeros(cls, columns: int) -> Terms:
        """Allocate the terms for a state with this many columns."""
        arrays: dict[str, Floats] = {name: np.zeros(columns) for name in cls._fields}
        arrays["coefficients"] = np.zeros((_COEFFICIENT_COUNT, columns))
        arrays["dissolution"] = np.zeros((SOLID_COUNT, columns))
        return cls(**arrays)


@_compiled
def derivative(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms, change: Floats) -> None:
    """Fill `change` with the state's rate of change, per minute, and `terms` with what leads to it."""
    _find_pore_conditions(vessel, state, terms)
    _find_coefficients(vessel, terms)
    _dissolve_solids(vessel, inputs, state, terms, change)
    _find_liquor_flows(vessel, inputs, terms)
    _mix_free_liquor(vessel, inputs, state, terms, change)
    _exchange_species(vessel, inputs, state, terms, change)
    _exchange_heat(vessel, inputs, state, terms, change)


@_compiled
def _find_pore_conditions(vessel: Vessel, state: Floats, terms: Terms) -> None:
    """Find the chips' porosity and temperature, and the concentrations in their pores."""
    cells = range(1, state.shape[1] - 1)
    inverse_wall_density = 1 / vessel.wall_density
    for j in cells:
        lignin = state[FAST_LIGNIN, j] + state[SLOW_LIGNIN, j]
        solids = lignin + state[CELLULOSE, j] + state[XYLAN, j] + state[GLUCOMANNAN, j]
        porosity = 1 - solids * inverse_wall_density
        heat_capacity = vessel.wood_heat_capacity + vessel.liquor_heat_capacity * porosity
        terms.porosity[j] = porosity
        terms.chip_temperature[j] = state[HEAT, j] / heat_capacity
    for j in cells:
        alkali = max(state[ENTRAPPED + ALKALI, j], 0.0)
        sulfide = max(state[ENTRAPPED + SULFIDE, j], 0.0)
        terms.alkali[j] = alkali / terms.porosity[j]
        terms.alkali_sulfide_mean[j] = math.sqrt(alkali * sulfide) / terms.porosity[j]


@_compiled
def _find_coefficients(vessel: Vessel, terms: Terms) -> None:
    """Find k1, k2 and D at the chips' temperature, by Arrhenius' law."""
    cells = range(1, len(terms.porosity) - 1)
    for j in cells:
        temperature_k = terms.chip_temperature[j] + ZERO_CELSIUS_K
        terms.inverse_temperature_offset[j] = 1 / temperature_k - 1 / REFERENCE_TEMPERATURE_K
    for row in range(_COEFFICIENT_COUNT):
        at_reference = vessel.reference_coefficients[row]
        activation_k = vessel.activation_temperatures_k[row]
        for j in cells:
            terms.coefficients[row, j] = at_reference * _exp(-activation_k * terms.inverse_temperature_offset[j])
    for j in cells:
        terms.coefficients[_DIFFUSION, j] *= math.sqrt(terms.chip_temperature[j] + ZERO_CELSIUS_K)


@_compiled
def _exp(x: float) -> float:
    """Compute exp(x) as exp(x / 2⁸) squared eight times, from a Taylor series. It is within 1e-9 for |x| < 20.

    The library's exponential does not vectorise, and would take most of the simulation's time.
    """
    x /= 2**8
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        power *= power
    return power


@_compiled
def _dissolve_solids(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms, change: Floats) -> None:
    """Find r, s' and q."""
    cells = range(1, state.shape[1] - 1)
    coefficients = terms.coefficients
    dissolution = terms.dissolution
    for solid in range(SOLID_COUNT):
        unreactive = vessel.unreactive[solid]
        for j in cells:
            by_alkali = coefficients[_K1 + solid, j] * terms.alkali[j]
            by_sulfide = coefficients[_K2 + solid, j] * terms.alkali_sulfide_mean[j]
            rate = (by_alkali + by_sulfide) * max(state[solid, j] - unreactive, 0.0)
            dissolution[solid, j] = rate
            chip_renewal = inputs.chip_flow * vessel.inverse_chip_volume[j]
            change[solid, j] = chip_renewal * (state[solid, j - 1] - state[solid, j]) - rate
    inverse_wall_density = 1 / vessel.wall_density
    for j in cells:
        lignin = dissolution[FAST_LIGNIN, j] + dissolution[SLOW_LIGNIN, j]
        carbohydrate = dissolution[CELLULOSE, j] + dissolution[XYLAN, j] + dissolution[GLUCOMANNAN, j]
        terms.lignin_dissolution[j] = lignin
        terms.carbohydrate_dissolution[j] = carbohydrate
        terms.pore_growth[j] = (lignin + carbohydrate) * inverse_wall_density


@_compiled
def _find_liquor_flows(vessel: Vessel, inputs: Inputs, terms: Terms) -> None:
    """Find the flows of free liquor. Its volume is fixed, so each cell passes on what it receives and gains."""
    last_cell = len(terms.porosity) - 2
    cells = range(1, last_cell + 1)
    gain = terms.liquor_gain
    flow = terms.downward_flow
    for j in cells:
        gain[j] = -terms.pore_growth[j] / vessel.inverse_chip_volume[j]
    for heater in range(len(vessel.heater_flows)):
        gain[vessel.heater_from_cells[heater]] -= vessel.heater_flows[heater]
        gain[vessel.heater_to_cells[heater]] += vessel.heater_flows[heater]

    # The flow is known at each end, so work from both ends toward the extraction.
    flow[0] = inputs.top_liquor_flow
    for j in range(1, vessel.extraction_cell):
        flow[j] = flow[j - 1] + gain[j]
    flow[last_cell] = -inputs.wash_liquor_flow
    for j in range(last_cell, vessel.extraction_cell, -1):
        flow[j - 1] = flow[j] - gain[j]

    for j in cells:
        terms.renewal_from_above[j] = max(flow[j - 1], 0.0) * vessel.inverse_free_volume[j]
        terms.renewal_from_below[j] = max(-flow[j], 0.0) * vessel.inverse_free_volume[j]
    for j in cells:
        terms.chips_per_liquor[j] = vessel.inverse_free_volume[j] / vessel.inverse_chip_volume[j]


@_compiled
def _mix_free_liquor(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms, change: Floats) -> None:
    """Start f' and Tf' with their Σ F_in terms: what comes in from the neighbouring cells and from the heaters."""
    cells = range(1, state.shape[1] - 1)
    for row in range(FREE, STATE_ROWS):
        for j in cells:
            from_above = terms.renewal_from_above[j] * (state[row, j - 1] - state[row, j])
            from_below = terms.renewal_from_below[j] * (state[row, j + 1] - state[row, j])
            change[row, j] = from_above + from_below
        for heater in range(len(vessel.heater_flows)):
            from_cell = vessel.heater_from_cells[heater]
            to_cell = vessel.heater_to_cells[heater]
            returned = inputs.heater_temperatures[heater] if row == LIQUOR_TEMPERATURE else state[row, from_cell]
            renewal = vessel.heater_flows[heater] * vessel.inverse_free_volume[to_cell]
            change[row, to_cell] += renewal * (returned - state[row, to_cell])


@_compiled
def _exchange_species(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms, change: Floats) -> None:
    """Find m', and take from f' what diffuses into the chips."""
    cells = range(1, state.shape[1] - 1)
    for species in range(SPECIES_COUNT):
        entrapped = ENTRAPPED + species
        free = FREE + species
        per_lignin = vessel.gain_per_lignin[species]
        per_carbohydrate = vessel.gain_per_carbohydrate[species]
        for j in cells:
            diffused = terms.coefficients[_DIFFUSION, j] * (terms.porosity[j] * state[free, j] - state[entrapped, j])
            produced = per_lignin * terms.lignin_dissolution[j] + per_carbohydrate * terms.carbohydrate_dissolution[j]
            gained = diffused + terms.pore_growth[j] * state[free, j] + produced
            chip_renewal = inputs.chip_flow * vessel.inverse_chip_volume[j]
            change[entrapped, j] = chip_renewal * (state[entrapped, j - 1] - state[entrapped, j]) + gained
            change[free, j] -= terms.chips_per_liquor[j] * diffused


@_compiled
def _exchange_heat(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms, change: Floats) -> None:
    """Find H', and take from Tf' what is conducted into the chips."""
    for j in range(1, state.shape[1] - 1):
        liquor_temperature = state[LIQUOR_TEMPERATURE, j]
        conducted = vessel.heat_transfer * (liquor_temperature - terms.chip_temperature[j])
        # A new pore brings the heat of the liquor that fills it, and that of the reaction that opened it.
        per_pore_volume = vessel.liquor_heat_capacity * liquor_temperature + vessel.reaction_heat * vessel.wall_density
        gained = conducted + terms.pore_growth[j] * per_pore_volume
        chip_renewal = inputs.chip_flow * vessel.inverse_chip_volume[j]
        change[HEAT, j] = chip_renewal * (state[HEAT, j - 1] - state[HEAT, j]) + gained
        change[LIQUOR_TEMPERATURE, j] -= terms.chips_per_liquor[j] * conducted / vessel.liquor_heat_capacity


@_compiled
def _fastest_rate(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms) -> float:
    """Bound the fraction of any quantity that leaves its cell per minute, from the terms of the last `derivative`."""
    heat_exchange = vessel.heat_transfer / vessel.liquor_heat_capacity
    alkali_per_solid = max(vessel.gain_per_lignin[SPENT_ALKALI], vessel.gain_per_carbohydrate[SPENT_ALKALI])
    fastest = 0.0
    for j in range(1, state.shape[1] - 1):
        diffusion = terms.coefficients[_DIFFUSION, j]

        # The free liquor is renewed by the flows, and exchanges species and heat with the chips.
        renewal = terms.renewal_from_above[j] + terms.renewal_from_below[j]
        for heater in range(len(vessel.heater_flows)):
            if vessel.heater_to_cells[heater] == j:
                renewal += vessel.heater_flows[heater] * vessel.inverse_free_volume[j]
        of_free_species = renewal + diffusion * terms.porosity[j] * terms.chips_per_liquor[j]
        of_free_heat = renewal + heat_exchange * terms.chips_per_liquor[j]

        # The chips move on, exchange with the free liquor, and react. Reactions use up the alkali and each solid.
        exchange = max(diffusion, heat_exchange) / terms.porosity[j]
        alkali = max(state[ENTRAPPED + ALKALI, j], _MIN_ALKALI)
        reaction = terms.pore_growth[j] * vessel.wall_density * (alkali_per_solid / alkali)
        for solid in range(SOLID_COUNT):
            by_alkali = terms.coefficients[_K1 + solid, j] * terms.alkali[j]
            by_sulfide = terms.coefficients[_K2 + solid, j] * terms.alkali_sulfide_mean[j]
            reaction = max(reaction, by_alkali + by_sulfide)
        of_chips = inputs.chip_flow * vessel.inverse_chip_volume[j] + exchange + reaction

        fastest = max(fastest, max(of_free_species, of_free_heat), of_chips)
    return fastest


@_compiled
def advance(vessel: Vessel, inputs: Inputs, state: Floats, terms: Terms, duration_min: float, max_rate: float) -> bool:
    """Integrate the state in place by Heun's method, with constant inputs.

    The steps are so short that no cell gives up more than it holds, which keeps the method stable.

    Returns:
        False, with the state left part of the way, if a rate exceeds `max_rate` per minute or is not a number.
    """
    slope = np.zeros_like(state)
    predicted = np.empty_like(state)
    flat_state = state.reshape(-1)
    flat_slope = slope.reshape(-1)
    flat_predicted = predicted.reshape(-1)

    step_min = duration_min
    steps_left = 1
    steps_taken = 0
    while steps_left > 0:
        derivative(vessel, inputs, state, terms, slope)
        if steps_taken % _STEPS_BETWEEN_CHECKS == 0:
            fastest = _fastest_rate(vessel, inputs, state, terms)
            # The flow into the extraction cell sums over all cells above it, so it shows a NaN in any of them.
            if not (fastest <= max_rate and math.isfinite(terms.downward_flow[vessel.extraction_cell - 1])):
                return False
            if step_min * fastest > 1:
                remaining_min = steps_left * step_min
                steps_left = math.ceil(remaining_min * fastest * _STEP_MARGIN)
                step_min = remaining_min / steps_left

        # Predict by Euler's method, then correct with the mean of the slopes at both ends of the step.
        for k in range(state.size):
            flat_predicted[k] = flat_state[k] + step_min * flat_slope[k]
        derivative(vessel, inputs, predicted, terms, slope)
        for k in range(state.size):
            flat_state[k] = 0.5 * (flat_state[k] + flat_predicted[k] + step_min * flat_slope[k])
        steps_left -= 1
        steps_taken += 1
    return True
