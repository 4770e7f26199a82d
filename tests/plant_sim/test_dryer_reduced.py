"""The paper's method in floating point, and the firmware's skeleton."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from plant_sim.dryer import equations, study
from plant_sim.dryer.cubature import train
from plant_sim.dryer.grid import make_grid
from plant_sim.dryer.observability import responses, rest_state
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.reduced import errors
from plant_sim.dryer.simulation import history


@pytest.fixture(scope="module")
def model():
    return study.paper_model(Parameters())


def test_five_modes_a_field_give_the_reference_errors(model):
    cells = np.hstack([model.grid.node.ravel(), 150 + model.grid.node.ravel()])
    assert model.modes[cells].T @ model.modes[cells] == pytest.approx(np.eye(10), abs=1e-10)
    assert min(model.energy) > 0.9999
    found = 100 * np.array([errors(model.grid, *study.model_run(model, start)) for start in study.STARTS])
    assert found[0, :2] == pytest.approx([0.93, 0.24], abs=0.015)
    assert found[:, 2].max() == pytest.approx(0.32, abs=0.01)


def test_the_papers_filter_gives_the_reference_errors(model):
    found = [100 * study.filter_errors(model, *guess)[2] for guess in study.GUESSES]
    assert found == pytest.approx([4.5, 4.6, 0.65], abs=0.06)


def test_the_empirical_gramian_is_the_linear_one_for_small_perturbations(model, monkeypatch):
    monkeypatch.setattr("plant_sim.dryer.observability.SIZES", np.array([1e-3]))
    rest = rest_state(model)
    found, A = responses(model, rest), model.jacobian(rest, 298.15)
    corner = np.eye(150)[0]
    for sensor in (model.grid.sensor, corner):
        C = sensor @ model.modes[150:]
        linear = solve_continuous_lyapunov(A.T, -np.outer(C, C))
        assert np.abs(found.gramian(sensor) - linear).max() < 0.01 * linear.max()
    assert found.measure_at_each_node()[0] == pytest.approx(np.trace(linear), rel=0.01)


def test_a_chip_in_saturated_air_has_no_rest():
    assert rest_state(study.paper_model(Parameters(air_humidity=0.05))) is None


def test_twelve_points_give_the_evaporation_of_a_run_outside_the_training():
    chip = Parameters(initial_moisture=0.7)
    grid, skeleton = make_grid(chip), train(Parameters(), (0.3, 1.1), (353.15, 393.15))
    assert len(skeleton.points) == 12
    assert skeleton.weights.min() > 0
    assert skeleton.weights.sum() == pytest.approx(2 * (10 * 20 + 10 * 5 + 20 * 5), rel=1e-3)
    assert skeleton.moisture_modes[:, 0] == pytest.approx(1.0)
    x, T = np.hsplit(history(chip, np.repeat([385.0, 360.0], 50), 5.0), 2)
    flux = equations.activity(chip, x, T) * equations.saturated_vapour(T) - chip.air_humidity
    whole = flux @ grid.area
    assert np.abs(flux[:, skeleton.points] @ skeleton.weights - whole).max() < 0.03 * whole.max()
