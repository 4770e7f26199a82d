"""H∞ loop shaping of continuous plants, and reduction of the result."""

import control
import numpy as np
import pytest

from firmware.design.loop_shaping import robustify, shape_loop
from firmware.design.reduction import reduce_order
from firmware.errors import DesignError

s = control.tf("s")


def test_gamma_min_of_the_textbook_case():
    shaped = control.ss(200 / ((10 * s + 1) * (0.05 * s + 1) ** 2) * (s + 2) / s)
    controller, gamma_min = robustify(shaped)
    assert gamma_min == pytest.approx(2.3388, abs=1e-4)
    assert control.feedback(shaped, controller).poles().real.max() < 0


@pytest.mark.parametrize(
    "plant", [3 / (5 * s + 1), -2 * (1 - s) / (4 * s + 1) ** 2, 1 / (s * (s + 1)), 1 / (20 * s - 1)]
)
def test_the_shaped_loop_is_stable_and_integrates(plant):
    controller = shape_loop(control.ss(plant), 0.2 / s, 0.1).controller
    closed = control.feedback(control.ss(plant).sample(0.1) * controller, 1)
    assert np.abs(closed.poles()).max() < 1
    assert closed.dcgain() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("plant", "reason"),
    [
        (control.ss([[1, 0], [0, -1]], [[0], [1]], [[1, 1]], 0), "cannot be stabilised"),
        (control.ss(s / (s + 1) ** 2), "zero at the origin"),
    ],
)
def test_a_hopeless_plant_is_refused_with_the_reason(plant, reason):
    with pytest.raises(DesignError, match=reason):
        shape_loop(plant, 0.2 / s, 0.1)


def test_reduction_keeps_the_integrator_and_the_response():
    system = control.ss(1 / s + 1 / (s + 1) + 1e-4 / (s + 3) + 1e-4 / (s + 7)).sample(0.1)
    reduced = reduce_order(system, 2)
    z = np.exp(1j * np.geomspace(1e-3, 3, 50))
    assert reduced.nstates == 2
    assert np.abs(reduced.poles()).max() == pytest.approx(1, abs=1e-12)
    assert np.abs(reduced(z) - system(z)).max() < 1e-4
