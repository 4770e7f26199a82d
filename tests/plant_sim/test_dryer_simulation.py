"""The finite-volume chip, against reference values, its conservation laws and a second implementation.

The second implementation takes its formulas and constants from the manual. As there, x is moisture and T temperature.
"""

from dataclasses import fields

import numpy as np
import pytest

from plant_sim.dryer.grid import make_grid
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.simulation import Chip, history
from plant_sim.plant import ParameterError

SHAPE = (10, 20, 5)
FOLDED_NODES = 150
CELL_M = 1e-3
DRY_DENSITY = 500
AIR_K = 373.15

# How many of each cell's six faces are open to the air.
OPEN_FACES = sum(
    np.isin(index, (0, cells - 1)).astype(int) for index, cells in zip(np.indices(SHAPE), SHAPE, strict=True)
)


def fields_by_cell(states, grid):
    """Unfold states into the moisture and the temperature of every cell."""
    moisture, temperature = np.split(states, 2, axis=-1)
    return moisture[..., grid.node], temperature[..., grid.node]


def heat_capacity(x):
    """Compute the heat capacity in J/(m³·K)."""
    return DRY_DENSITY * (1400 + 4180 * x)


def surface_fluxes(x, T, air):
    """Compute the water that leaves and the heat that enters, per m² and second."""
    celsius = T - 273.15
    saturated_vapour = 611.21 * np.exp((18.678 - celsius / 234.5) * celsius / (257.14 + celsius)) / (461.5 * T)
    activity = 1 - np.clip(1 - x / 0.29, 0, None) ** (0.006453 * T)
    water_out = 0.045 * (activity * saturated_vapour - 0.007)
    heat_in = 45 * (air - T) - 2.26e6 * water_out
    return water_out, heat_in


def divergence(field, coefficient, fibre_ratio):
    """Compute ∇·(coefficient ∇field), with no flow across the surface."""
    total = np.zeros_like(field)
    for axis, ratio in enumerate((fibre_ratio, 1, 1)):
        values, coefficients, inflow = (np.moveaxis(array, axis, 0) for array in (field, coefficient, total))
        at_faces = ratio * (coefficients[1:] + coefficients[:-1]) / 2
        flow = at_faces * (values[1:] - values[:-1]) / CELL_M**2
        inflow[:-1] += flow
        inflow[1:] -= flow
    return total


def euler_step(x, T, air, step_s):
    """Advance all 1,000 cells by one explicit Euler step."""
    water_out, heat_in = surface_fluxes(x, T, air)
    diffusion = divergence(x, 2.5e-9 * (T / 293.15) ** 1.75, fibre_ratio=13)
    conduction = divergence(T, 0.1157 + 0.2032 * x, fibre_ratio=1.8)
    dx_dt = diffusion - OPEN_FACES * water_out / (DRY_DENSITY * CELL_M)
    dT_dt = (conduction + OPEN_FACES * heat_in / CELL_M) / heat_capacity(x)
    return x + step_s * dx_dt, T + step_s * dT_dt


def test_total_moisture_matches_the_reference_values():
    reference_by_time_s = {100: 0.6282, 200: 0.4479, 400: 0.1841, 600: 0.0553, 1100: 0.0026}
    chip = Parameters()

    x, _ = fields_by_cell(history(chip, np.full(221, AIR_K), sample_time_s=5.0), make_grid(chip))

    total_by_time_s = {time_s: x[time_s // 5].mean() for time_s in reference_by_time_s}
    assert total_by_time_s == pytest.approx(reference_by_time_s, abs=1e-4)


def test_every_cell_follows_explicit_euler_on_the_whole_chip():
    plant = Chip(Parameters(initial_moisture=0.35), sample_time_s=30.0)
    x = np.full(SHAPE, 0.35)
    T = np.full(SHAPE, 298.15)

    for air in (393.15, 353.15):
        plant.step([air])
        for _ in range(1500):
            x, T = euler_step(x, T, air, step_s=0.02)

    moisture, temperature = fields_by_cell(plant.state, plant.grid)
    assert np.abs(moisture - x).max() < 1e-4
    assert np.abs(temperature - T).max() < 0.02

    # The sensor sees ten columns of five cells on the end grain, and one cell of the next.
    visible = np.append(T[0, :10], T[0, 10, 0])
    section = x[:5, 10, :3].ravel()
    assert plant.read() == pytest.approx([visible.mean(), x.mean(), *section], rel=2e-4)


def test_folding_leaves_150_nodes_of_1000():
    whole = make_grid(Parameters(), folded=False)

    assert whole.node_count == 1000
    assert np.count_nonzero(whole.area) == 568
    assert make_grid(Parameters()).node_count == FOLDED_NODES


def test_folding_changes_no_cell():
    chip = Parameters()
    air = np.linspace(393.15, 353.15, 60)
    whole = make_grid(chip, folded=False)
    folded = make_grid(chip)

    x, T = fields_by_cell(history(chip, air, 5.0, whole), whole)
    x_folded, T_folded = fields_by_cell(history(chip, air, 5.0, folded), folded)

    assert np.abs(x - x_folded).max() < 1e-4
    assert np.abs(T - T_folded).max() < 0.02


def test_water_and_heat_change_only_by_what_crosses_the_surface():
    chip = Parameters()
    step_s = 0.25
    x, T = fields_by_cell(history(chip, np.full(2001, AIR_K), step_s), make_grid(chip))

    def over_surface_and_time(flux):
        return np.trapezoid((OPEN_FACES * flux).sum(axis=(1, 2, 3)) * CELL_M**2, dx=step_s)

    water_out, heat_in = surface_fluxes(x, T, AIR_K)
    water_lost_kg = DRY_DENSITY * (x[0] - x[-1]).sum() * CELL_M**3
    heat_stored_j = (heat_capacity((x[1:] + x[:-1]) / 2) * np.diff(T, axis=0)).sum() * CELL_M**3
    assert water_lost_kg == pytest.approx(over_surface_and_time(water_out), rel=1e-5)
    assert heat_stored_j == pytest.approx(over_surface_and_time(heat_in), rel=1e-3)


def test_a_sealed_chip_evens_out_and_keeps_its_water():
    plant = Chip(Parameters(mass_transfer=0.0), sample_time_s=20_000.0)
    plant.state[:FOLDED_NODES] = np.random.default_rng(0).uniform(0.1, 1.0, FOLDED_NODES)
    _, moisture_before, *_ = plant.read()

    plant.step([350.0])

    _, moisture_after, *_ = plant.read()
    assert moisture_after == pytest.approx(moisture_before, abs=1e-12)
    assert plant.state == pytest.approx(np.repeat([moisture_before, 350.0], FOLDED_NODES), rel=1e-4)


def test_a_stiff_chip_still_reaches_its_equilibrium_moisture():
    plant = Chip(Parameters(heat_transfer=4500.0, mass_transfer=4.5), sample_time_s=3000.0)

    plant.step([AIR_K])

    surface, moisture, *_ = plant.read()
    # Saturated air at 100 °C has 0.5883 kg/m³ of vapour.
    relative_humidity = 0.007 / 0.5883
    equilibrium_moisture = 0.29 * (1 - (1 - relative_humidity) ** (1 / (0.006453 * AIR_K)))
    assert surface == pytest.approx(AIR_K, abs=0.01)
    assert moisture == pytest.approx(equilibrium_moisture, rel=0.01)


each_parameter = pytest.mark.parametrize("name", [parameter.name for parameter in fields(Parameters)])


@each_parameter
def test_each_parameter_changes_the_outputs(name):
    def outputs(chip):
        plant = Chip(chip, sample_time_s=200.0)
        plant.step([AIR_K])
        return np.array(plant.read())

    default = getattr(Parameters, name)
    lowered = Parameters(**{name: type(default)(0.9 * default)})

    assert np.abs(outputs(lowered) - outputs(Parameters())).max() > 1e-4


@each_parameter
def test_an_unphysical_parameter_is_refused_by_name(name):
    for value in (-1, 1e9, float("nan")):
        with pytest.raises(ParameterError, match=f"^{name}: "):
            Parameters(**{name: value})


def test_air_outside_the_dryers_range_is_refused():
    with pytest.raises(ParameterError, match="air at 100 K"):
        Chip(Parameters(), sample_time_s=5.0).step([100.0])


def test_a_chip_too_stiff_to_simulate_is_refused_at_once():
    speck = Parameters(length=1e-3, thickness=5e-4, dry_density=20.0, conductivity=10.0, initial_moisture=0.0)

    with pytest.raises(ParameterError, match="too fast"):
        Chip(speck, sample_time_s=5.0).step([AIR_K])
