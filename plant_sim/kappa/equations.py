"""The balances of each cell, and their integration.

Solids s, entrapped species m and heat H are for a m³ of chips; f and Tf are of the free liquor.
With a = chip flow / Vc, porosity ε = 1 − Σs/ρ and new pores q = Σr/ρ:

    r      = (k1 OH + k2 √(OH·HS)) max(s − s∞, 0)        OH, HS = m/ε
    s'     = a (s_up − s) − r
    m'     = a (m_up − m) + D (ε f − m) + q f + stoichiometry · r
    H'     = a (H_up − H) + U (Tf − Tc) + Cl q Tf + ΔH Σr      H = (wood's capacity + Cl ε) Tc
    Vf f'  = Σ F_in (f_in − f) − Vc D (ε f − m)
    Vf Tf' = Σ F_in (T_in − Tf) − Vc U (Tf − Tc) / Cl

The state has a row a quantity and a column a cell, so that loops over cells vectorise. One more
column at each end holds what is fed there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from plant_sim.kappa.digester import Floats

SOLID, ENTRAPPED, HEAT, FREE, LIQUOR_TEMPERATURE, ROWS = 0, 5, 11, 12, 18, 19
"""Where each group of rows begins."""
ALKALI, SPENT_ALKALI, SULFIDE, SPENT_SULFIDE, LIGNIN, CARBOHYDRATE = range(6)
"""The species within the entrapped and the free rows."""
KELVIN = 273.15
GAS_CONSTANT = 8.314462618e-3
"""kJ/(mol·K)."""
REFERENCE_K = 420.0

_DIFFUSION = 10
_POROSITY, _CHIP_TEMPERATURE, _COLDNESS, _OH, _ROOT, _PORES, FLOW, _FROM_ABOVE, _FROM_BELOW = range(11, 20)
_CHIPS_PER_LIQUOR, GAINED, _RATE, WORK_ROWS = 20, 21, 22, 27
"""Rows of the work array. The first eleven are k1, k2 and D."""

_compiled = numba.njit(cache=True, error_model="numpy", fastmath={"contract"})


class Tables(NamedTuple):
    """A digester, as the compiled code takes it."""

    per_chip_volume: Floats
    per_free_volume: Floats
    """1/Vc and 1/Vf of each column."""
    factors: Floats
    activations_k: Floats
    """Five k1, five k2, then D/√T: each at the reference temperature, and its E/R."""
    unreactive: Floats
    stoichiometry: Floats
    """What each species gains from a kg of lignin, and from a kg of carbohydrate."""
    heater_cells: NDArray[np.int64]
    heater_flows: Floats
    extraction_cell: int
    wall_density: float
    wood_capacity: float
    liquor_capacity: float
    heat_transfer: float
    reaction_heat: float


@_compiled
def _exp(x: float) -> float:
    """Within 1e-9 for |x| < 20. The library's exponential does not vectorise, and would take most of the time."""
    x /= 256
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        y *= y
    return y


@_compiled
def derivative(t: Tables, x: Floats, flows: Floats, heaters: Floats, work: Floats, dx: Floats) -> None:
    """`flows` are of chips, free liquor at the top, and wash liquor. `heaters` are temperatures.

    Leaves in `work[FLOW, j]` the downward flow of free liquor out of column j.
    """
    n, per_wall = x.shape[1] - 2, 1 / t.wall_density
    for j in range(1, n + 1):
        porosity = 1 - (x[0, j] + x[1, j] + x[2, j] + x[3, j] + x[4, j]) * per_wall
        work[_POROSITY, j] = porosity
        work[_CHIP_TEMPERATURE, j] = x[HEAT, j] / (t.wood_capacity + t.liquor_capacity * porosity)
    for j in range(1, n + 1):
        work[_COLDNESS, j] = 1 / (work[_CHIP_TEMPERATURE, j] + KELVIN) - 1 / REFERENCE_K
    for j in range(1, n + 1):
        alkali = max(x[ENTRAPPED + ALKALI, j], 0.0)
        work[_OH, j] = alkali / work[_POROSITY, j]
        work[_ROOT, j] = math.sqrt(alkali * max(x[ENTRAPPED + SULFIDE, j], 0.0)) / work[_POROSITY, j]
    for i in range(_DIFFUSION + 1):
        factor, activation = t.factors[i], t.activations_k[i]
        for j in range(1, n + 1):
            work[i, j] = factor * _exp(-activation * work[_COLDNESS, j])
    for j in range(1, n + 1):
        work[_DIFFUSION, j] *= math.sqrt(work[_CHIP_TEMPERATURE, j] + KELVIN)

    chips = flows[0]
    for i in range(5):
        unreactive = t.unreactive[i]
        for j in range(1, n + 1):
            rate = (work[i, j] * work[_OH, j] + work[5 + i, j] * work[_ROOT, j]) * max(x[i, j] - unreactive, 0.0)
            work[_RATE + i, j] = rate
            dx[i, j] = chips * t.per_chip_volume[j] * (x[i, j - 1] - x[i, j]) - rate
    for j in range(1, n + 1):
        # From here on, the first two rates are those of all lignin and of all carbohydrate.
        work[_RATE, j] += work[_RATE + 1, j]
        work[_RATE + 1, j] = work[_RATE + 2, j] + work[_RATE + 3, j] + work[_RATE + 4, j]
        work[_PORES, j] = (work[_RATE, j] + work[_RATE + 1, j]) * per_wall

    # Each cell passes on what it gets, less what its new pores and its heaters take.
    for j in range(1, n + 1):
        work[GAINED, j] = -work[_PORES, j] / t.per_chip_volume[j]
    for h in range(len(heaters)):
        work[GAINED, t.heater_cells[h, 0]] -= t.heater_flows[h]
        work[GAINED, t.heater_cells[h, 1]] += t.heater_flows[h]
    work[FLOW, 0], work[FLOW, n] = flows[1], -flows[2]
    for j in range(1, t.extraction_cell):
        work[FLOW, j] = work[FLOW, j - 1] + work[GAINED, j]
    for j in range(n, t.extraction_cell, -1):
        work[FLOW, j - 1] = work[FLOW, j] - work[GAINED, j]
    for j in range(1, n + 1):
        work[_FROM_ABOVE, j] = max(work[FLOW, j - 1], 0.0) * t.per_free_volume[j]
        work[_FROM_BELOW, j] = max(-work[FLOW, j], 0.0) * t.per_free_volume[j]

    for i in range(FREE, ROWS):
        for j in range(1, n + 1):
            dx[i, j] = work[_FROM_ABOVE, j] * (x[i, j - 1] - x[i, j]) + work[_FROM_BELOW, j] * (x[i, j + 1] - x[i, j])
        for h in range(len(heaters)):
            source, j = t.heater_cells[h, 0], t.heater_cells[h, 1]
            returned = heaters[h] if i == LIQUOR_TEMPERATURE else x[i, source]
            dx[i, j] += t.heater_flows[h] * t.per_free_volume[j] * (returned - x[i, j])
    for j in range(1, n + 1):
        work[_CHIPS_PER_LIQUOR, j] = t.per_free_volume[j] / t.per_chip_volume[j]
    for i in range(6):
        m, f, of_lignin, of_carbohydrate = ENTRAPPED + i, FREE + i, t.stoichiometry[i, 0], t.stoichiometry[i, 1]
        for j in range(1, n + 1):
            inward = work[_DIFFUSION, j] * (work[_POROSITY, j] * x[f, j] - x[m, j])
            made = of_lignin * work[_RATE, j] + of_carbohydrate * work[_RATE + 1, j]
            gained = inward + work[_PORES, j] * x[f, j] + made
            dx[m, j] = chips * t.per_chip_volume[j] * (x[m, j - 1] - x[m, j]) + gained
            dx[f, j] -= work[_CHIPS_PER_LIQUOR, j] * inward
    for j in range(1, n + 1):
        liquor = x[LIQUOR_TEMPERATURE, j]
        inward = t.heat_transfer * (liquor - work[_CHIP_TEMPERATURE, j])
        gained = inward + work[_PORES, j] * (t.liquor_capacity * liquor + t.reaction_heat * t.wall_density)
        dx[HEAT, j] = chips * t.per_chip_volume[j] * (x[HEAT, j - 1] - x[HEAT, j]) + gained
        dx[LIQUOR_TEMPERATURE, j] -= work[_CHIPS_PER_LIQUOR, j] * inward / t.liquor_capacity


@_compiled
def _fastest_rate(t: Tables, x: Floats, chips: float, work: Floats) -> float:
    """The largest share of any quantity that leaves its cell in a minute, as `derivative` last found it."""
    fastest = 0.0
    for j in range(1, x.shape[1] - 1):
        renewal = work[_FROM_ABOVE, j] + work[_FROM_BELOW, j]
        for h in range(len(t.heater_flows)):
            if t.heater_cells[h, 1] == j:
                renewal += t.heater_flows[h] * t.per_free_volume[j]
        exchange = max(work[_DIFFUSION, j], t.heat_transfer / t.liquor_capacity) / work[_POROSITY, j]
        alkali, reaction = max(x[ENTRAPPED + ALKALI, j], 0.01), work[_PORES, j] * t.wall_density
        reaction *= max(t.stoichiometry[SPENT_ALKALI, 0], t.stoichiometry[SPENT_ALKALI, 1]) / alkali
        for i in range(5):
            reaction = max(reaction, work[i, j] * work[_OH, j] + work[5 + i, j] * work[_ROOT, j])
        in_liquor = renewal + work[_DIFFUSION, j] * work[_POROSITY, j] * work[_CHIPS_PER_LIQUOR, j]
        in_liquor = max(in_liquor, renewal + t.heat_transfer / t.liquor_capacity * work[_CHIPS_PER_LIQUOR, j])
        fastest = max(fastest, in_liquor, chips * t.per_chip_volume[j] + exchange + reaction)
    return fastest


@_compiled
def advance(t: Tables, x: Floats, flows: Floats, heaters: Floats, work: Floats, minutes: float, limit: float) -> bool:
    """Heun's method, in steps so short that no cell gives up more than it holds, which keeps it stable.

    False if a rate goes past `limit` a minute, or is no number.
    """
    slope, trial = np.zeros_like(x), np.empty_like(x)
    flat_x, flat_slope, flat_trial = x.reshape(-1), slope.reshape(-1), trial.reshape(-1)
    steps, step, taken = 1, minutes, 0
    while steps:
        derivative(t, x, flows, heaters, work, slope)
        if taken % 8 == 0:
            fastest = _fastest_rate(t, x, flows[0], work)
            if not (fastest <= limit and math.isfinite(work[FLOW, t.extraction_cell - 1])):
                return False
            if step * fastest > 1:
                remaining = steps * step
                steps = math.ceil(remaining * fastest * 1.02)
                step = remaining / steps
        for k in range(x.size):
            flat_trial[k] = flat_x[k] + step * flat_slope[k]
        derivative(t, trial, flows, heaters, work, slope)
        for k in range(x.size):
            flat_x[k] = 0.5 * (flat_x[k] + flat_trial[k] + step * flat_slope[k])
        steps, taken = steps - 1, taken + 1
    return True
