"""Dynamic matrix control, on a linear plant with two actuators and on the digester."""

import numpy as np
import pytest

import hil
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from tests.firmware.mpc_oracle import replay

RIG = """
format = 2
name = "two-burners"
sample_time = "2 s"

[plant]
model = "transfer-matrix"
input = ["main", "trim"]
output = ["temperature", "pressure"]
paths.temperature.main = { num = [2], den = [10, 1], delay = "4 s" }
paths.temperature.trim = { num = [1], den = [10, 1] }
paths.pressure.main = { num = [1], den = [6, 1] }

[signals]
main = { range = [-10, 10] }
trim = { range = [-10, 10] }
temperature = { range = [-50, 50] }
pressure = { range = [-20, 20] }

[controller]
law = "dmc"
output = ["main", "trim"]
horizon = 40
move_range = [-1, 1]
limits.pressure = [-20, 3]

[scenario]
duration = "5 min"
setpoint = [["10 s", 10]]

[margins]
max_ticks = 100

[[require]]
metric = "firmware.saturations"
max = 0
"""


@pytest.fixture
def rig(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(RIG, "utf-8")
    return path


def test_the_second_actuator_takes_over_what_a_limit_forbids_the_first(rig):
    result = hil.run(rig, target="host")

    # The pressure holds the main burner at 3, which gives 6 of the 10 degrees.
    assert result.trace["pressure"].max() < 3.02
    assert result.trace["main"][-1] == pytest.approx(3, abs=0.01)
    assert result.trace["trim"][-1] == pytest.approx(4, abs=0.03)
    assert np.abs(np.diff(result.trace["trim"])).max() <= 1
    assert result.metrics["firmware.mismatches"] == 0
    assert result.metrics["firmware.saturations"] == 0


def test_with_no_limit_the_second_actuator_returns_to_its_nominal_value(rig):
    trace = hil.run(rig, target="model", overrides={"controller.limits": {}, "controller.rest_weight": 1}).trace

    assert trace["main"][-1] == pytest.approx(5, abs=0.01)
    assert trace["trim"][-1] == pytest.approx(0, abs=0.02)


def test_given_enough_iterations_each_move_is_the_optimum_while_the_limits_act(rig):
    overrides = {"controller.output": "main", "controller.limits": {}, "controller.bias_gain": 1}
    overrides["scenario.setpoint"] = {"noise": {"sigma": 12, "hold": "30 s"}}
    overrides["controller.iterations"] = 1000
    trace = hil.run(rig, target="host", overrides=overrides).trace
    time_s = 2.0 * np.arange(1, 201)
    steps = 2 * (1 - np.exp(-np.maximum(time_s - 4, 0) / 10))
    law = load_rig(rig, overrides).schema.controller

    best, limited = replay(steps[None], trace["main"][:, None], trace["temperature"], trace["setpoint"], law, (-10, 10))

    assert limited.mean() > 0.3
    assert np.abs(trace["main"] - best).max() < 0.02


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"controller.output": ["main", "main"]}, "controller.output: .* twice"),
        ({"controller.limits": {"presure": [0, 3]}}, "controller.limits: .* Did you mean pressure"),
        ({"controller.limits.pressure": [0, 30]}, "controller.limits.pressure: must lie within"),
        ({"controller.horizon": 5}, "controller.horizon: temperature has not settled"),
        ({"controller.move_range": [0.5, 1]}, "controller.move_range: must run from below 0"),
        ({"controller.output": "trim"}, "do not move each output"),
    ],
)
def test_what_cannot_be_designed_is_refused(rig, overrides, message):
    with pytest.raises(InputError, match=message):
        hil.run(rig, target="model", overrides=overrides)


@pytest.mark.slow
def test_the_digester_keeps_its_alkali_only_with_the_limit():
    limited = hil.run("digester-alkali", target="host")
    free = hil.run("digester-alkali", target="model", overrides={"controller.limits": {}, "margins.max_ticks": 100})

    assert limited.verdict == "pass", limited.problems
    assert free.trace["residual_alkali"].min() < 13
