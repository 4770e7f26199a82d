"""The rig that dries a chip to its target, and stops."""

import re

import pytest

import hil
from hil.core.errors import InputError

SCENARIO_ONLY = {"margins.max_ticks": 100}
UNHEATED_K = 290.15


def run(overrides):
    return hil.run("dryer-control", target="host", overrides=SCENARIO_ONLY | overrides)


def verdicts(result):
    return {check.id: check.verdict for check in result.requirements}


@pytest.mark.slow
def test_the_built_in_rig_passes():
    result = hil.run("dryer-control", target="host")

    assert result.verdict == "pass", result.problems


@pytest.mark.parametrize(("moisture", "heat_transfer"), [(0.5, 40.5), (1.0, 49.5)])
def test_it_meets_every_requirement_in_the_far_corners(moisture, heat_transfer):
    result = run({"plant.initial_moisture": moisture, "plant.heat_transfer": heat_transfer})

    assert set(verdicts(result).values()) == {"pass"}
    assert result.trace["moisture"][-1] == pytest.approx(0.1, abs=0.015)
    assert result.metrics["drying.heating_k_s"] == pytest.approx(5 * (result.trace["air"] - UNHEATED_K).sum())


def test_a_controller_that_is_told_too_high_a_limit_overheats_the_chip():
    assert verdicts(run({"loops.moisture.controller.surface_limit": 400}))["surface"] == "fail"


def test_a_model_of_another_wood_misses_the_target():
    assert verdicts(run({"plant.fibre_saturation": 0.4}))["target"] == "fail"


def test_a_stuck_sensor_turns_the_heater_off_and_never_reports_done():
    result = run({"fault": [{"kind": "stuck", "signal": "surface", "at": "100 s"}]})

    assert result.trace["air"][result.trace["time_s"] >= 125] == pytest.approx(UNHEATED_K)
    assert not result.trace["done"].any()
    assert verdicts(result)["time"] == "fail"


@pytest.mark.parametrize(
    ("key", "value", "blamed"),
    [
        ("loops.moisture.controller.surface_limit", 70, "controller.surface_limit: must be in kelvin"),
        ("loops.moisture.process_value", "surface", "controller.law: is for the dryer"),
        ("estimator", None, "estimator: is missing"),
    ],
)
def test_a_senseless_value_is_refused_by_name(key, value, blamed):
    with pytest.raises(InputError, match=re.escape(blamed)):
        run({key: value})
