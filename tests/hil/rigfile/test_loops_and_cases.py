"""Format 2: signals, loops and cases, and what is said when they do not fit together."""

import csv
import re
from xml.etree import ElementTree

import pytest

import hil
from tests.hil.devices import example_device
from tests.hil.loops import OWN
from tests.support import EXAMPLES, read_result, run_hil

INTERLOCK = EXAMPLES / "interlock.toml"
CASE = {"duration": "1 min"}
SECOND_INPUT = {"plant": {"model": "state-space", "A": [[-1]], "B": [[1, 1]], "C": [[1]], "output": "temperature"}}
SECOND_INPUT |= {"plant.input": ["valve", "pump"], "target.registers.pump": {"address": 12, "type": "float32"}}

THREE_CASES = {
    "require": [{"id": "gain", "metric": "margins.gain_db", "min": 6}],
    "cases.nominal": {"require": [{"id": "calm", "metric": "tracking.overshoot_pct", "max": 25}]},
    "cases.fouled": {"duration": "10 min", "set": {"loop": {"gain": 2}}},
    "cases.spiked": {"fault": [{"kind": "spike", "signal": "temperature", "value": 1, "probability": 1e-9}]},
}


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("column", {"loops.bottom.output": "reflux"}, "loops.bottom.output: reflux is already the output of loops.top"),
        ("cascade", {"loops.inner.output": "setpoint"}, "circle: outer → inner → outer"),
        ("cascade", {"loops.outer.process_value": "temperatur"}, "process_value: .* Did you mean temperature"),
        ("cascade", {"loops.inner.output": "flow"}, "loops.inner.output: the plant writes flow"),
        ("cascade", {"loops.inner.controller": None}, "loops.inner.controller: is missing"),
        ("cascade", {"signals.flow.source": "device"}, "signals.flow.source: flow would have two writers"),
        ("cascade", {"signals.valve.source": "test"}, "signals.valve.source: valve would have two writers"),
        ("cascade", {"scenario.inputs.flow_setpoint": 1}, "inputs.flow_setpoint: flow_setpoint would have two writers"),
        ("cascade", {"signals.alarm": {"type": "bool", "source": "device"}}, "alarm.source: nothing writes alarm"),
        ("cascade", {"signals.alarm": {"type": "bool", "source": "plant"}}, "alarm.source: nothing writes alarm"),
        ("cascade", {"margins.at": ["1 h"]}, "margins.at.0: is after the scenario's last tick"),
        (INTERLOCK, {"signals.mode.source": None}, "signals.mode: .* say who writes it"),
        (INTERLOCK, SECOND_INPUT, "signals.pump.source: is missing, and it is not clear who writes pump"),
        (INTERLOCK, {"target.registers.trip": None}, "target.registers.trip: is missing"),
        (
            INTERLOCK,
            {"cases.trip.inputs.mode": "atuo"},
            "cases.trip.inputs.mode: 'atuo' is an unknown label. Did you mean auto",
        ),
        (INTERLOCK, {"cases.trip.inputs.mode": 7}, "cases.trip.inputs.mode: 7.0 is an unknown label"),
        (INTERLOCK, {"cases.trip.inputs.mode": {"ramps": [["1 s", 1]]}}, "takes only steps"),
        (INTERLOCK, {"cases.trip.inputs.trip": True}, "trip would have two writers"),
        (INTERLOCK, {"cases.trip.set": {"loop.gian": 2}}, "cases.trip.set: loop.gian: unknown key"),
        (INTERLOCK, {"cases.trip.require": []}, "cases.trip.require: is missing"),
        (INTERLOCK, {"scenario.duration": None}, "cases.tuning.duration: is missing"),
        (OWN, {"cases": {"../up": CASE}}, "is not a safe name for the case's folder"),
        (OWN, {"cases": {"result.json": CASE}}, "is not a safe name for the case's folder"),
        (OWN, {"cases": {"NUL": CASE}}, "is not a safe name for the case's folder"),
        (OWN, {"cases": {"Hot": CASE, "hot": CASE}}, "would share a folder with Hot"),
        (OWN, {"cases": {f"c{n}": CASE for n in range(1001)}}, "cases: has 1,001 entries. The limit is 1,000"),
        (OWN, {"loops": {f"l{n}": {} for n in range(101)}}, "loops: has 101 entries. The limit is 100"),
        (OWN, {"signals": {f"s{n}": {} for n in range(2001)}}, "signals: has 2,001 entries. The limit is 2,000"),
    ],
)
def test_a_wrong_rig_is_refused_with_its_file_and_key(source, overrides, message):
    with pytest.raises(hil.InputError, match=f"^{re.escape(str(source))}.*{message}"):
        hil.run(source, overrides=overrides)


def test_each_case_has_its_own_keys_files_and_tests_and_the_worst_decides(tmp_path):
    result = hil.run(OWN, target="model", out=tmp_path, overrides=THREE_CASES)
    assert {name: case.verdict for name, case in result.cases.items()} == {
        "nominal": "pass",
        "fouled": "fail",
        "spiked": "error",
    }
    stored = read_result(tmp_path)
    assert stored["verdict"] == "fail"
    assert stored["metrics"]["nominal/margins.gain_db"] - stored["metrics"]["fouled/margins.gain_db"] == pytest.approx(
        6.02, abs=0.05
    )
    for name, ticks in (("nominal", 600), ("fouled", 300)):
        assert len(list(csv.DictReader((tmp_path / name / "trace.csv").read_text().splitlines()))) == ticks
    suites = ElementTree.parse(tmp_path / "junit.xml").findall("testsuite")
    counts = [(suite.get("tests"), suite.get("failures"), suite.get("errors")) for suite in suites]
    assert counts == [("2", "0", "0"), ("1", "1", "0"), ("2", "0", "1")]


def test_one_case_runs_alone_and_has_plain_keys(tmp_path):
    result = hil.run(OWN, target="model", out=tmp_path, overrides=THREE_CASES, case="nominal")
    assert result.passed
    assert "margins.gain_db" in result.metrics
    assert (tmp_path / "trace.csv").exists()
    with pytest.raises(hil.InputError, match=r"has no case foul\. Did you mean fouled"):
        hil.run(OWN, overrides=THREE_CASES, case="foul")


@pytest.mark.slow
def test_the_example_device_passes_every_case_with_a_trip_that_is_just_in_time(tmp_path):
    with example_device("interlock_device.py", "--trip-delay=2") as url:
        done = run_hil("run", INTERLOCK, "--target", url, "--out", ".", "--set", "target.boot=60 s", cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert list(read_result(tmp_path)["cases"]) == ["tuning", "manual", "trip"]


def test_the_example_device_fails_with_a_trip_that_is_one_sample_too_late():
    with example_device("interlock_device.py", "--trip-delay=3") as url:
        result = hil.run(INTERLOCK, target=url, case="trip", overrides={"target.boot": "60 s"})
    (trips,) = result.requirements
    first_too_hot_s = result.trace["time_s"][(result.trace["temperature"] > 30).argmax()]
    assert trips.verdict == "fail"
    assert trips.time_s == first_too_hot_s + 4
