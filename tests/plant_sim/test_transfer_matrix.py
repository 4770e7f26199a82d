"""A transfer matrix against the closed form of each path's step response."""

import control
import numpy as np
import pytest

from plant_sim.linear import LinearModel, LinearPlant, sample
from plant_sim.transfer_matrix import TransferMatrix, TransferMatrixPlant

# By (output, input): the gain, the time constant and the dead time. A time constant of zero is a plain gain.
PATHS = {
    ("top", "reflux"): (12.8, 16.7, 1.0),
    ("top", "steam"): (-18.9, 21.0, 3.4),
    ("bottom", "reflux"): (6.6, 10.9, 7.25),
    ("middle", "steam"): (2.0, 0.0, 1.5),
}
MATRIX = TransferMatrix(
    inputs=("reflux", "steam"),
    outputs=("top", "middle", "bottom"),
    paths=tuple(
        LinearModel(control.ss(control.tf([gain], [lag_s, 1])), (source,), (target,), (delay_s,))
        for (target, source), (gain, lag_s, delay_s) in PATHS.items()
    ),
    sample_time_s=1.0,
)
STEPS = {"reflux": 1.0, "steam": -0.5}
TICKS = 30


def closed_form(output):
    total = np.zeros(TICKS)
    for (target, source), (gain, lag_s, delay_s) in PATHS.items():
        elapsed_s = np.maximum(np.arange(TICKS) - delay_s, 0)
        if target == output:
            total += gain * STEPS[source] * (1 - np.exp(-elapsed_s / lag_s) if lag_s else elapsed_s > 0)
    return total


def step_response(plant, nominal=0.0):
    rows = []
    for _ in range(TICKS):
        rows.append(plant.read())
        plant.step([nominal + STEPS[name] for name in plant.inputs])
    return np.transpose(rows)


def test_each_path_has_its_own_dead_time_about_the_operating_point():
    responses = step_response(TransferMatrixPlant(MATRIX, [3.0, 3.0], [50.0, 50.0, 50.0]), nominal=3.0)

    for output, response in zip(MATRIX.outputs, responses, strict=True):
        assert response == pytest.approx(50 + closed_form(output), abs=1e-10)


@pytest.mark.parametrize("outputs", [["top"], ["bottom"], ["top", "top"], ["bottom", "top", "middle", "top"]])
def test_any_part_of_it_is_an_exact_design_model(outputs):
    responses = step_response(LinearPlant(sample(MATRIX.pick(outputs, ["steam", "reflux"]), 1.0)))

    for output, response in zip(outputs, responses, strict=True):
        assert response == pytest.approx(closed_form(output), abs=1e-10)


def test_a_path_that_is_left_out_is_zero():
    (response,) = step_response(LinearPlant(sample(MATRIX.pick(["bottom"], ["steam"]), 1.0)))

    assert not response.any()
