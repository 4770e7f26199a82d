"""H∞ loop shaping of plants that are given in discrete time."""

import control
import numpy as np
import pytest

from firmware.design.loop_shaping import continuous_plant, shape_loop

# Numerator and denominator in z: a lag, an inverse response, a resonance and a negative pole.
PLANTS = [([0.1], [1, -0.9]), ([-0.1, 0.14], [1, -1.5, 0.54]), ([0.05, 0.04], [1, -1.8, 0.9]), ([1], [1, 0.8])]


@pytest.mark.parametrize("coefficients", PLANTS)
def test_the_continuous_plant_has_the_sampled_plants_response_at_the_warped_frequency(coefficients):
    plant = control.ss(control.tf(*coefficients, 2.0))
    angles = np.linspace(0.01, 3, 20)
    assert continuous_plant(plant, 0)(1j * np.tan(angles / 2)) == pytest.approx(plant(np.exp(1j * angles)))


@pytest.mark.parametrize("delay", [0, 2, 30])
@pytest.mark.parametrize("coefficients", PLANTS)
def test_a_sampled_plant_with_dead_time_gets_a_stable_loop_near_the_shape(coefficients, delay):
    plant = control.ss(control.tf(*coefficients, 2.0))
    bandwidth = 0.05 / (delay + 5)
    shape = control.tf([bandwidth], [0.2 / bandwidth, 1, 0])
    controller = shape_loop(continuous_plant(plant, 2.0 * delay), shape, 2.0).controller
    loop = plant * control.ss(control.tf([1], [1] + [0] * delay, 2.0)) * controller
    assert np.abs(control.feedback(loop).poles()).max() < 1
    assert 0.5 < abs(loop(np.exp(2j * bandwidth))) < 1.2
