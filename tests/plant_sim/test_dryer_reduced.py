"""The dryer's reduced models: the paper's in floating point, and the design model of the firmware's estimator."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from plant_sim.dryer import equations, study
from plant_sim.dryer.cubature import train
from plant_sim.dryer.grid import make_grid, split_fields
from plant_sim.dryer.observability import responses, steady_state
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.simulation import history

# The nodes of the folded grid.
NODES = 150


@pytest.fixture(scope="module")
def model():
    return study.paper_model(Parameters())


def test_the_modes_are_orthonormal_over_the_cells(model):
    node_of_cell = model.grid.node.ravel()
    modes_by_cell = model.modes[np.hstack([node_of_cell, NODES + node_of_cell])]

    assert modes_by_cell.T @ modes_by_cell == pytest.approx(np.eye(10), abs=1e-10)


def test_five_modes_a_field_give_the_reference_errors(model):
    errors = [study.relative_errors(model.grid, *study.model_run(model, start)) for start in study.STARTS]

    on_training_run = errors[0]
    worst_total_moisture = max(error.total_moisture for error in errors)
    assert min(model.energy) > 0.9999
    assert 100 * on_training_run.temperature == pytest.approx(0.93, abs=0.015)
    assert 100 * on_training_run.moisture == pytest.approx(0.24, abs=0.015)
    assert 100 * worst_total_moisture == pytest.approx(0.32, abs=0.01)


def test_the_papers_filter_gives_the_reference_errors(model):
    errors_pct = [100 * study.filter_errors(model, guess).total_moisture for guess in study.GUESSES]

    assert errors_pct == pytest.approx([4.5, 4.6, 0.65], abs=0.06)


def test_the_empirical_gramian_is_the_linear_one_for_small_perturbations(model):
    steady = steady_state(model)
    A = model.jacobian(steady, air=298.15)
    corner_sensor = np.eye(NODES)[0]

    def linear_gramian(sensor):
        C = sensor @ model.modes[NODES:]
        return solve_continuous_lyapunov(A.T, -np.outer(C, C))

    empirical = responses(model, steady, perturbations=np.array([1e-3]))

    for sensor in (model.grid.sensor, corner_sensor):
        linear = linear_gramian(sensor)
        assert np.abs(empirical.gramian(sensor) - linear).max() < 0.01 * linear.max()
    assert empirical.measure_at_each_node()[0] == pytest.approx(np.trace(linear_gramian(corner_sensor)), rel=0.01)


def test_a_chip_in_saturated_air_has_no_steady_state():
    assert steady_state(study.paper_model(Parameters(air_humidity=0.05))) is None


@pytest.fixture(scope="module")
def skeleton():
    return train(Parameters(), moisture_range=(0.3, 1.1), air_range=(353.15, 393.15))


def test_twelve_points_stand_for_the_whole_surface(skeleton):
    # The chip's volume is 1,000 mm³, so its area in mm² is also its area in m² per m³.
    area_mm2 = 2 * (10 * 20 + 10 * 5 + 20 * 5)

    assert len(skeleton.points) == 12
    assert skeleton.weights.min() > 0
    assert skeleton.weights.sum() == pytest.approx(area_mm2, rel=1e-3)


def test_the_first_moisture_mode_is_constant(skeleton):
    assert skeleton.moisture_modes[:, 0] == pytest.approx(1.0)


def test_the_points_give_the_evaporation_of_a_run_outside_the_training(skeleton):
    chip = Parameters(initial_moisture=0.7)
    moisture, temperature = split_fields(history(chip, air=np.repeat([385.0, 360.0], 50), sample_time_s=5.0))
    vapour = equations.activity(chip, moisture, temperature) * equations.saturated_vapour(temperature)
    flux = vapour - chip.air_humidity

    over_whole_surface = flux @ make_grid(chip).area
    over_points = flux[:, skeleton.points] @ skeleton.weights

    assert np.abs(over_points - over_whole_surface).max() < 0.03 * over_whole_surface.max()
