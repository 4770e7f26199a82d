"""The MPC on a user's own linear plants."""

import numpy as np
import pytest

import hil
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.workflows.model_margins import model_loops
from tests.firmware.mpc_oracle import replay
from tests.hil.loops import OWN
from tests.support import design_of

LAW = {"law": "mpc", "horizon": 40, "control_horizon": 4, "move_range": [-2, 3], "bias_gain": 0.1}
NEAR = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 100}]
BASE = {"controller": LAW, "require": NEAR, "margins.max_ticks": 100}
TWO_INPUTS = {"model": "state-space", "A": [[-0.05, 0], [0, -0.1]], "B": [[0.1, 0], [0, 0.1]], "C": [[1, 1]]}
TWO_INPUTS |= {"input": ["valve", "feed"], "output": "temperature", "measured": "feed", "delay": ["4 s", "12 s"]}
FED = {"plant": TWO_INPUTS, "signals.feed": {"range": [10, 50], "nominal": 30}}


def run(overrides, target="model"):
    return hil.run(OWN, target=target, overrides=BASE | overrides)


@pytest.mark.parametrize(
    "plant",
    [
        {},
        {"plant.delay": "0 s"},
        {"plant.delay": "7 s", "plant.num": [-30, 1.5]},
        {"plant.num": [-1.5], "plant.den": [1]},
        {"plant.num": [0.05], "plant.den": [10, 1, 0]},
        {"plant.num": [30], "plant.den": [5000, 1]},
        {"plant.num": [1.5], "plant.den": [100, -1], "plant.delay": "2 s"},
    ],
    ids=["lags", "no dead time", "inverse", "static", "integrating", "nearly integrating", "unstable"],
)
def test_no_offset_is_left_by_a_wrong_gain_or_an_unmeasured_load(plant):
    result = run(plant | {"loop.gain": 1.15, "scenario.disturbance": [["5 min", 3]]}, "host")
    assert result.trace["temperature"][-20:] == pytest.approx(5, abs=2e-3)
    assert result.metrics["firmware.mismatches"] == result.metrics["firmware.saturations"] == 0
    moves = np.diff(result.trace["valve"])
    assert -2 <= moves.min() <= moves.max() <= 3


def test_a_fast_start_takes_up_a_load_that_is_there_from_the_start():
    loaded = {"scenario.setpoint": 0, "scenario.disturbance": 3, "controller.bias_gain": 0.005}

    slow, fast = (run(loaded | {"controller.fast_start": flag}, "host") for flag in (False, True))

    assert fast.metrics["tracking.iae"] < 0.7 * slow.metrics["tracking.iae"]
    assert fast.metrics["firmware.saturations"] == 0


def test_each_move_is_the_optimum_while_the_limits_act():
    waves = {
        "setpoint": {"noise": {"sigma": 12, "hold": "1 min"}},
        "inputs.feed": {"noise": {"sigma": 4, "hold": "30 s"}},
    }
    overrides = FED | {f"scenario.{key}": wave for key, wave in waves.items()}
    overrides |= {"signals.valve": {"range": [-4, 9]}, "signals.temperature.noise": 0.2}
    trace = run(overrides, "host").trace
    time_s = 2.0 * np.arange(1, 401)
    steps = np.array([k * (1 - np.exp(-np.maximum(time_s - d, 0) / t)) for k, d, t in ((2, 4, 20), (1, 12, 10))])
    inputs = np.column_stack([trace["valve"], trace["feed_measured"] - 30])
    law = load_rig(OWN, BASE).schema.controller
    best, limited = replay(steps, inputs, trace["temperature_measured"], trace["setpoint"], law, (-4, 9))
    assert limited.mean() > 0.3
    assert np.abs(trace["valve"] - best).max() < 0.002


def test_feedforward_cancels_what_feedback_cannot():
    overrides = FED | {"scenario.setpoint": 0, "scenario.inputs.feed": {"sine": {"amplitude": 5, "period": "2 min"}}}
    fed, blind = (run(overrides | {"controller.feedforward": flag}) for flag in (True, False))
    assert fed.metrics["tracking.mean_abs_error"] < 0.1 * blind.metrics["tracking.mean_abs_error"]


def test_it_goes_to_the_safe_value_and_resumes_from_there():
    fault = {"kind": "stuck", "signal": "temperature", "value": 70, "at": "10 min", "duration": "2 min"}
    trace = run({"fault": [fault], "signals.valve.safe": -10}, "host").trace
    assert trace["holding"][300:360].all()
    assert trace["valve"][300:361] == pytest.approx(-10)
    assert np.diff(trace["valve"][360:]).max() <= 3
    # The stale reading has taught it nothing, so it returns as it would after a step of the set point.
    assert trace["temperature"][360:].max() < 6.5
    assert trace["temperature"][-1] == pytest.approx(5, abs=1e-3)


def test_measured_margins_agree_with_the_linear_law():
    overrides = {"require": [{"id": "gain", "metric": "margins.gain_db", "min": 6}], "margins": {"amplitude": 1}}
    designed = design_of(OWN, BASE | overrides)
    measured = run(overrides).metrics
    predicted = model_loops(designed)[""].figures
    for name in ("margins.gain_db", "margins.phase_deg"):
        assert measured[name] == pytest.approx(predicted[name], rel=0.01)


def test_the_largest_move_can_fail_a_run():
    result = run({"require": [{"id": "rate", "metric": "mpc.largest_move", "max": 2.5}]})
    assert result.verdict == "fail"
    assert result.metrics["mpc.largest_move"] == pytest.approx(3)


def test_a_constant_law_stays_at_the_nominal_value():
    assert run({"controller": {"law": "constant"}, "signals.valve.nominal": 7}).trace["valve"] == pytest.approx(7)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"controller.horizon": 5}, "controller.horizon: .* must cover the dead time"),
        ({"controller.move_range": [0.5, 1]}, "controller.move_range: must run from below 0"),
        ({"controller.move_weight": 0}, "controller.move_weight"),
        (FED | {"controller.disturbances": ["fed"]}, "controller.disturbances: .* Did you mean feed"),
        ({"controller.disturbances": ["valve"]}, "no free input valve"),
        (FED | {"plant.B": [[0, 0], [0, 1]]}, "does not move the output"),
        (FED | {"plant.A": [[-1, 0], [0, 0]], "plant.C": [[1, 0]]}, "does not show"),
        ({"plant.den": [1, -50]}, "controller"),
    ],
)
def test_what_cannot_be_designed_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        run(overrides)
