import control
import numpy as np
import pytest

from plant_sim.instruments import Sensor
from plant_sim.linear import LinearModel, LinearPlant, sample


def step_response(system, delay_s, ticks):
    plant = LinearPlant(sample(LinearModel(control.ss(system), ("u",), ("y",), (delay_s,)), 1.0), 10.0, 50.0)
    outputs = []
    for _ in range(ticks):
        outputs.append(plant.read()[0] - 50)
        plant.step([11.0])
    return outputs


@pytest.mark.parametrize("delay_s", [0.0, 3.0, 2.3])
def test_a_lag_with_any_dead_time_follows_its_closed_form(delay_s):
    expected = 2 * (1 - np.exp(-np.maximum(np.arange(20) - delay_s, 0) / 5))
    assert step_response(control.tf(2, [5, 1]), delay_s, 20) == pytest.approx(expected, abs=1e-12)


def test_feedthrough_shows_at_the_next_sample():
    expected = [0, *(1 + np.exp(-np.arange(1, 6)))]
    assert step_response(control.tf([2, 1], [1, 1]), 0.0, 6) == pytest.approx(expected)


def test_a_sensor_adds_noise_rounds_and_stops_at_its_range():
    sensor = Sensor(-1, 1, noise=0.1, resolution=0.25)
    assert [sensor.read(0.3, 0), sensor.read(0.3, 1), sensor.read(7, 0), sensor.read(-7, 0)] == [0.25, 0.5, 1, -1]
