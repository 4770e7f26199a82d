import control
import numpy as np
import pytest

from firmware.design.loop_shaping import continuous_plant, shape_loop

PLANTS = [([0.1], [1, -0.9]), ([-0.1, 0.14], [1, -1.5, 0.54]), ([0.05, 0.04], [1, -1.8, 0.9]), ([1], [1, 0.8])]


@pytest.mark.parametrize("ratio", PLANTS)
def test_the_stand_in_has_the_sampled_plants_response_at_the_warped_frequency(ratio):
    plant, angles = control.ss(control.tf(*ratio, 2.0)), np.linspace(0.01, 3, 20)
    assert continuous_plant(plant, 0)(1j * np.tan(angles / 2)) == pytest.approx(plant(np.exp(1j * angles)))


@pytest.mark.parametrize("delay", [0, 2, 30])
@pytest.mark.parametrize("ratio", PLANTS)
def test_a_sampled_plant_with_dead_time_gets_a_stable_loop_near_the_shape(ratio, delay):
    plant, bandwidth = control.ss(control.tf(*ratio, 2.0)), 0.05 / (delay + 5)
    shape = control.tf([bandwidth], [0.2 / bandwidth, 1, 0])
    controller = shape_loop(continuous_plant(plant, 2.0 * delay), shape, 2.0).controller
    loop = plant * control.ss(control.tf([1], [1] + [0] * delay, 2.0)) * controller
    assert np.abs(control.feedback(loop).poles()).max() < 1
    assert 0.5 < abs(loop(np.exp(2j * bandwidth))) < 1.2
