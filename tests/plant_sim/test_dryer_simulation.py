"""The finite-volume chip, against reference values, its conservation laws and a second implementation."""

from dataclasses import fields

import numpy as np
import pytest

from plant_sim.dryer.grid import make_grid
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.simulation import Chip, history
from plant_sim.plant import ParameterError

CELL = 1e-3
FACES = sum(
    np.isin(index, (0, n - 1)).astype(int) for index, n in zip(np.indices((10, 20, 5)), (10, 20, 5), strict=True)
)


def fields_of(states, grid):
    return tuple(field[..., grid.node] for field in np.split(states, 2, axis=-1))


def surface_fluxes(x, T, air):
    """Water out and heat in, for each square metre, from the manual's table."""
    t = T - 273.15
    saturated = 611.21 * np.exp((18.678 - t / 234.5) * t / (257.14 + t)) / (461.5 * T)
    water = 0.045 * ((1 - np.clip(1 - x / 0.29, 0, None) ** (0.006453 * T)) * saturated - 0.007)
    return water, 45 * (air - T) - 2.26e6 * water


def divergence(field, coefficient, along):
    total = np.zeros_like(field)
    for axis in range(3):
        f, c, out = (np.moveaxis(array, axis, 0) for array in (field, coefficient, total))
        flow = (along if axis == 0 else 1) * (c[1:] + c[:-1]) / 2 * (f[1:] - f[:-1]) / CELL**2
        out[:-1] += flow
        out[1:] -= flow
    return total


def test_total_moisture_matches_the_reference_values():
    chip, grid = Parameters(), make_grid(Parameters())
    moisture, _ = fields_of(history(chip, np.full(221, 373.15), 5.0), grid)
    assert moisture[[20, 40, 80, 120, 220]].mean(axis=(1, 2, 3)) == pytest.approx(
        [0.6282, 0.4479, 0.1841, 0.0553, 0.0026], abs=1e-4
    )


def test_every_cell_follows_explicit_euler_on_the_whole_chip():
    x, T = np.full((10, 20, 5), 0.35), np.full((10, 20, 5), 298.15)
    plant = Chip(Parameters(initial_moisture=0.35), 30.0)
    for air in (393.15, 353.15):
        plant.step([air])
        for _ in range(1500):
            water, heat = surface_fluxes(x, T, air)
            drying = divergence(x, 2.5e-9 * (T / 293.15) ** 1.75, 13) - FACES * water / (500 * CELL)
            warming = (divergence(T, 0.1157 + 0.2032 * x, 1.8) + FACES * heat / CELL) / (500 * (1400 + 4180 * x))
            x, T = x + 0.02 * drying, T + 0.02 * warming
    moisture, temperature = fields_of(plant.state, plant.grid)
    assert np.abs(moisture - x).max() < 1e-4
    assert np.abs(temperature - T).max() < 0.02
    visible = np.append(T[0, :10], T[0, 10, 0])
    assert plant.read() == pytest.approx([visible.mean(), x.mean(), *x[:5, 10, :3].ravel()], rel=2e-4)


def test_folding_changes_nothing():
    chip, air = Parameters(), np.linspace(393.15, 353.15, 60)
    whole, folded = make_grid(chip, folded=False), make_grid(chip)
    assert (len(whole.volume), np.count_nonzero(whole.area), len(folded.volume)) == (1000, 568, 150)
    (x, T), (x_folded, T_folded) = (fields_of(history(chip, air, 5.0, grid), grid) for grid in (whole, folded))
    assert np.abs(x - x_folded).max() < 1e-4
    assert np.abs(T - T_folded).max() < 0.02


def test_water_and_heat_change_only_by_what_crosses_the_surface():
    chip, step_s = Parameters(), 0.25
    x, T = fields_of(history(chip, np.full(2001, 373.15), step_s), make_grid(chip))
    water, heat = ((FACES * flux).sum(axis=(1, 2, 3)) * CELL**2 for flux in surface_fluxes(x, T, 373.15))
    assert 500 * (x[0] - x[-1]).sum() * CELL**3 == pytest.approx(np.trapezoid(water, dx=step_s), rel=1e-5)
    stored = (500 * (1400 + 4180 * (x[1:] + x[:-1]) / 2) * np.diff(T, axis=0)).sum() * CELL**3
    assert stored == pytest.approx(np.trapezoid(heat, dx=step_s), rel=1e-3)


def test_a_sealed_chip_evens_out_and_keeps_its_water():
    plant = Chip(Parameters(mass_transfer=0.0), 20_000.0)
    plant.state[:150] = np.random.default_rng(0).uniform(0.1, 1.0, 150)
    water = plant.read()[1]
    plant.step([350.0])
    assert plant.read()[1] == pytest.approx(water, abs=1e-12)
    assert plant.state == pytest.approx(np.repeat([water, 350.0], 150), rel=1e-4)


def test_a_stiff_chip_still_reaches_its_equilibrium_moisture():
    plant = Chip(Parameters(heat_transfer=4500.0, mass_transfer=4.5), 3000.0)
    plant.step([373.15])
    surface, moisture = plant.read()[:2]
    assert surface == pytest.approx(373.15, abs=0.01)
    assert moisture == pytest.approx(0.29 * (1 - (1 - 0.007 / 0.5883) ** (1 / (0.006453 * 373.15))), rel=0.01)


@pytest.mark.parametrize("name", [entry.name for entry in fields(Parameters)])
def test_each_parameter_acts_and_is_checked(name):
    def reading(**changed):
        plant = Chip(Parameters(**changed), 200.0)
        plant.step([373.15])
        return np.array(plant.read())

    default = getattr(Parameters, name)
    assert np.abs(reading(**{name: type(default)(0.9 * default)}) - reading()).max() > 1e-4
    for value in (-1, 1e9, float("nan")):
        with pytest.raises(ParameterError, match=f"^{name}: "):
            Parameters(**{name: value})


def test_air_that_makes_no_sense_is_refused():
    with pytest.raises(ParameterError, match="air at 100 K"):
        Chip(Parameters(), 5.0).step([100.0])


def test_a_chip_too_stiff_to_follow_is_refused_at_once():
    speck = Parameters(length=1e-3, thickness=5e-4, dry_density=20.0, conductivity=10.0, initial_moisture=0.0)
    with pytest.raises(ParameterError, match="too fast"):
        Chip(speck, 5.0).step([373.15])
