"""A verdict rests on what the run really put to the test."""

import pytest

import hil
from tests.hil.devices import PI, run_theirs, single_loop
from tests.hil.loops import OWN

OVERSHOOT = [{"metric": "tracking.overshoot_pct", "max": 25}]
LOOSE = [{"metric": "tracking.mean_abs_error", "max": 1000}]
HOTTEST = [{"metric": "signal.temperature.max", "max": 40}]
MARGIN = [{"metric": "margins.gain_db", "min": 3}]


def run(overrides):
    return hil.run(OWN, target="model", overrides=overrides)


@pytest.mark.parametrize("require", [OVERSHOOT, LOOSE, MARGIN])
@pytest.mark.parametrize("output", [0.0, 3.0, 100.0], ids=["dead", "stuck", "latched"])
def test_a_controller_that_does_not_respond_fails(output, require):
    result = run_theirs(single_loop(lambda error: output), {"require": require, "plant.num": [0.3]})
    assert result.status == 1, result.problems


def test_a_controller_that_dies_halfway_fails():
    controller = PI()
    steps = iter(range(10**9))
    result = run_theirs(
        single_loop(lambda e: controller(e) if next(steps) < 300 else controller.output), {"require": LOOSE}
    )
    assert result.status == 1
    assert "does not react" in result.problems[0]


@pytest.mark.parametrize("valve", [[-100, 100], [0, 100]], ids=["runs to a limit", "starts at a limit"])
def test_a_reversed_controller_fails(valve):
    result = run({"controller.num": [-48, -1.2], "signals.valve.range": valve, "plant.num": [0.3], "require": LOOSE})
    assert result.status == 1


def test_a_reversed_controller_that_is_too_weak_to_run_away_fails():
    result = run({"controller.num": [-0.3], "controller.den": [1], "require": HOTTEST})
    assert result.status == 1
    assert "wrong direction" in result.problems[0]


@pytest.mark.parametrize("weight", [0, -1], ids=["ignored", "of the wrong sign"])
def test_sound_feedback_with_a_set_point_that_is_not_followed_fails(weight):
    controller = PI()

    def program(setpoint, temperature, **_):
        return {"valve": controller(weight * setpoint - temperature)}

    result = run_theirs(program, {"signals.temperature.noise": 0.1, "require": OVERSHOOT})
    assert result.status == 1
    assert "does not follow its set point" in result.problems[0]


@pytest.mark.parametrize(("heater_gain", "lifetime", "status"), [(20, 10**9, 0), (3, 10**9, 0), (20, 300, 1)])
def test_a_contact_that_stops_switching_fails_unless_the_set_point_is_out_of_reach(heater_gain, lifetime, status):
    steps = iter(range(10**9))
    overrides = {"signals.valve": {"type": "bool"}, "plant.num": [heater_gain], "signals.temperature.tolerance": 1.9}
    overrides |= {"plant.den": [400, 1], "require": LOOSE}
    result = run_theirs(single_loop(lambda error: next(steps) < lifetime and error > 0), overrides)
    assert result.status == status, result.problems


def test_random_loads_do_not_make_an_early_step_look_unfinished():
    assert run({"scenario.disturbance": {"noise": {"sigma": 3, "correlation": "1 min"}}, "require": LOOSE}).passed


def test_a_loop_may_stay_open_in_a_case_that_asks_nothing_of_it():
    result = run_theirs(single_loop(lambda error: 0.0), {"require": HOTTEST})
    assert result.passed
    assert "is open" in result.notes[0]


@pytest.mark.parametrize("require", [OVERSHOOT, LOOSE, HOTTEST])
@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("at", ["1190 s", "1160 s", "2 h"], ids=["in the dead time", "still rising", "after the end"])
def test_a_step_whose_response_the_scenario_does_not_show_is_not_tested(at, noise, require):
    result = run({"scenario.setpoint": [[at, 5]], "signals.temperature.noise": noise, "require": require})
    assert result.status == 3, result.problems


def test_a_late_step_is_not_hidden_by_an_earlier_one():
    assert run({"scenario.setpoint": [["1 min", 1], ["1190 s", 20]], "require": OVERSHOOT}).status == 3


def test_a_step_to_the_same_level_is_no_step():
    assert run({"scenario.setpoint": [["1 min", 5], ["1190 s", 5]], "require": HOTTEST}).passed


def test_a_late_load_is_not_tested():
    late_load = {"scenario.setpoint": 0, "scenario.disturbance": [["1190 s", 20]]}
    assert run(late_load | {"require": [{"metric": "tracking.max_abs_error", "max": 1}]}).status == 3


def test_a_late_step_that_has_already_broken_its_limit_fails():
    settles = [{"metric": "tracking.settling_s", "max": "10 s"}]
    assert run({"scenario.setpoint": [["1160 s", 5]], "require": settles}).status == 1


@pytest.mark.parametrize(("probability", "status"), [(1e-9, 3), (0.5, 0)])
@pytest.mark.parametrize("fault", [{"kind": "spike", "signal": "temperature", "value": 1}, {"kind": "link-split"}])
def test_a_fault_that_never_fired_was_not_survived(fault, probability, status):
    scheduled = fault | {"at": "10 min", "duration": "20 s", "probability": probability}
    result = hil.run(OWN, target="host", overrides={"fault": [scheduled], "require": LOOSE})
    assert result.status == status, result.problems


def test_a_loop_whose_set_point_is_hidden_gets_no_tracking_metric():
    controller = PI()
    overrides = {"scenario": {"duration": "10 min", "disturbance": [["1 min", 5]]}, "require": LOOSE}
    result = run_theirs(
        lambda temperature, **_: {"valve": controller(7 - temperature)}, overrides, ("temperature", "valve")
    )
    assert result.status == 3
    assert result.metrics["tracking.mean_abs_error"] is None


def test_a_stopped_controller_whose_server_still_answers_meets_no_deadline():
    on_time = [{"metric": "latency.missed_deadlines", "max": 0}]
    overrides = {"target.handshake": None, "scenario.duration": "20 s", "scenario.setpoint": 1, "require": on_time}
    result = run_theirs(single_loop(PI()), overrides, over_modbus=True, speed=8)
    assert result.status == 3
    assert "no handshake" in result.requirements[0].note


def test_a_register_that_the_device_overwrites_is_an_error_that_names_source():
    two_inputs = {"model": "state-space", "A": [[-0.02]], "B": [[0.03, 0.01]], "C": [[1]]}
    two_inputs |= {"input": ["valve", "pump"], "output": "temperature"}
    controller = PI()

    def program(setpoint, temperature, **_):
        return {"valve": controller(setpoint - temperature), "pump": temperature}

    result = run_theirs(
        program,
        {"plant": two_inputs, "signals.pump.range": [-100, 100], "require": LOOSE},
        ("setpoint", "temperature", "pump", "valve"),
        over_modbus=True,
    )
    assert result.status == 3
    assert "signals.pump.source" in result.problems[0]


def test_a_spike_cannot_improve_the_rms_of_an_estimate():
    def rms(faults):
        overrides = {"fault": faults, "require": [{"metric": "estimation.c6.rms", "max": 10}]}
        result = hil.run("digester", target="model", overrides=overrides)
        error = result.trace["c6_estimate"] - result.trace["c6"]
        second_half = error[len(error) // 2 :]
        assert result.metrics["estimation.c6.rms"] == pytest.approx((second_half**2).mean() ** 0.5)
        return result.metrics["estimation.c6.rms"]

    assert rms([{"kind": "spike", "signal": "outlet", "value": 10, "at": "1430 min"}]) > 0.99 * rms([])
