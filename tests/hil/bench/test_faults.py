import numpy as np
import pytest

import hil
from tests.hil.loops import OWN

EXACT = [{"id": "exact", "metric": "firmware.mismatches", "max": 0}]
NEAR = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 100}]
DURING = slice(300, 330)


def run(*faults, target="host", require=EXACT, seed=0, **overrides):
    scheduled = [{"at": "10 min"} | ({} if f["kind"] == "reset" else {"duration": "1 min"}) | f for f in faults]
    return hil.run(OWN, target=target, seed=seed, overrides={"fault": scheduled, "require": require} | overrides)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "bias", "value": 2}, np.full(30, 2.0)),
        ({"kind": "drift", "value": 3, "per": "1 min"}, np.arange(30) / 10),
    ],
)
def test_a_sensor_fault_acts_in_its_window_only(fault, expected):
    trace = run(fault | {"signal": "temperature"}).trace
    error = trace["temperature_measured"] - trace["temperature"]
    assert error[DURING] == pytest.approx(expected, abs=1e-6)
    assert np.abs(np.delete(error, DURING)).max() < 1e-6


def test_spikes_follow_the_seed():
    fault = {"kind": "spike", "signal": "temperature", "value": 4, "probability": 0.3}
    traces = [run(fault, target="model", require=NEAR, seed=seed).trace for seed in (1, 1, 2)]
    spikes = [np.flatnonzero(t["temperature_measured"] - t["temperature"] > 3).tolist() for t in traces]
    assert spikes[0] == spikes[1] != spikes[2]
    assert 3 <= len(spikes[0]) <= 18


def test_stuck_signals_and_a_rate_limit():
    step = {"scenario.setpoint": [["0 s", 0], ["570 s", 5]]}
    stuck = run({"kind": "stuck", "signal": "temperature"}, **step).trace
    assert (stuck["temperature_measured"][DURING] == stuck["temperature_measured"][299]).all()
    assert np.ptp(stuck["temperature"][DURING]) > 1
    assert np.ptp(run({"kind": "stuck", "signal": "valve"}, **step).trace["valve"][299:330]) == 0
    limited = run({"kind": "rate-limit", "signal": "valve", "value": 0.01, "at": "9 min"}, **step).trace
    assert np.diff(limited["valve"][270:300]).max() == pytest.approx(0.02)


def test_an_absent_sensor_is_flagged_and_the_firmware_goes_safe_then_resumes_without_a_bump():
    result = run({"kind": "absent", "signal": "temperature"}, **{"signals.valve.safe": 1.0})
    assert result.passed
    assert np.flatnonzero(result.trace["holding"] == 2).tolist() == list(range(300, 330))
    assert (result.trace["valve"][300:331] == 1).all()
    assert abs(result.trace["valve"][331] - 1) < 0.5


@pytest.mark.parametrize(("limit", "verdict"), [("5 min", "pass"), ("30 s", "fail")])
def test_recovers_within_a_time_can_be_stated(limit, verdict):
    window = {"id": "recovers", "metric": "tracking.settling_s", "window": ["11 min", "20 min"], "max": limit}
    assert run({"kind": "bias", "signal": "temperature", "value": 3}, require=[window]).verdict == verdict


def test_a_scheduled_reset_restarts_the_law_and_the_reference():
    result = run({"kind": "reset"})
    assert result.passed
    assert result.metrics["firmware.restarts"] == 0
    assert result.trace["valve"][[299, 300]] == pytest.approx([5 / 1.5, 0], abs=0.01)


@pytest.mark.parametrize("target", ["host", "stm32f4"])
def test_a_link_that_misbehaves_changes_no_value(target):
    faults = [{"kind": f"link-{kind}", "probability": 0.15, "at": "1 min"} for kind in ("drop", "corrupt", "split")]
    faults.append({"kind": "link-delay", "delay": "150 ms", "probability": 0.1, "at": "1 min"})
    link = {"target.timeout": "100 ms", "target.retries": 20, "target.deadline": "1 min"}
    faulty = run(*faults, target=target, **link)
    assert faulty.passed, faulty.problems
    assert faulty.metrics["link.retries"] > 3
    assert faulty.metrics["firmware.mismatches"] == 0
    # In board time the retries also make some answers reach the plant late.
    is_unchanged = np.array_equal(faulty.trace["valve"], run().trace["valve"])
    assert is_unchanged == (target == "host")


def test_while_the_link_is_down_the_plant_goes_on_and_the_deadlines_are_missed():
    down = {"kind": "link-drop", "at": "64 s", "duration": "6 s"}
    result = run(down, **{"target.timeout": "300 ms", "target.retries": 1})
    assert result.metrics["latency.missed_deadlines"] == 4
    assert result.metrics["firmware.mismatches"] == 0
    assert np.ptp(result.trace["valve"][31:35]) == 0


def test_a_window_with_no_answer_shows_no_match_and_the_whole_wait():
    down = {"kind": "link-drop", "at": "64 s", "duration": "6 s"}
    window = {"window": ["64 s", "70 s"]}
    require = [EXACT[0] | window, {"metric": "latency.max_ms", "max": 500} | window]
    result = run(down, require=require, **{"target.timeout": "300 ms", "target.retries": 1})
    assert [check.verdict for check in result.requirements] == ["error", "fail"]


def test_waveforms():
    parts = {"ramps": [["1 min", 0], ["3 min", 6]], "sine": {"amplitude": 2, "period": "80 s"}}
    noise = {"noise": {"sigma": 0.5, "hold": "4 s"}}
    trace = run(target="model", require=NEAR, **{"scenario.setpoint": parts, "scenario.disturbance": noise}).trace
    assert trace["setpoint"][[10, 60, 110]] == pytest.approx([2, 3, 4])
    assert np.array_equal(trace["disturbance"][::2], trace["disturbance"][1::2])
    assert trace["disturbance"].std() == pytest.approx(0.5, rel=0.15)
