"""Two interacting loops and a cascade, against margins that were worked out from their transfer functions."""

import numpy as np
import pytest

import hil
from targets.runners import all_runners
from tests.hil.devices import PI, run_theirs
from tests.support import lack

REFERENCES = {
    "column": {
        "margins.top.gain_db": 13.99,
        "margins.top.phase_deg": 50.92,
        "margins.top.disk": 0.923,
        "margins.bottom.gain_db": 10.78,
        "margins.bottom.phase_deg": 112.9,
        "margins.bottom.disk": 0.966,
        "margins.multiloop_disk": 0.6146,
    },
    "cascade": {
        "margins.outer.gain_db": 12.46,
        "margins.outer.phase_deg": 45.7,
        "margins.inner.gain_db": 7.73,
        "margins.inner.phase_deg": 56.4,
    },
}
EXACT = [{"metric": "firmware.mismatches", "max": 0}]
THEIRS = {"loops.outer.controller": None, "loops.inner.controller": None}


def assert_reference_margins(rig, result):
    assert result.passed, result.problems
    for name, expected in REFERENCES[rig].items():
        tolerance = {"gain_db": 0.2, "phase_deg": 1}.get(name.rpartition(".")[2], 0.02 * expected)
        assert result.metrics[name] == pytest.approx(expected, abs=tolerance), name


def their_cascade(outer_gain):
    outer = PI(outer_gain, 50, sample_time_s=1)
    inner = PI(0.8, 5, sample_time_s=1)
    return lambda setpoint, temperature, flow, **_: {"valve": inner(outer(setpoint - temperature) - flow)}


@pytest.mark.parametrize("rig", REFERENCES)
def test_the_built_in_rig_has_the_reference_margins(rig):
    result = hil.run(rig, target="model")
    assert_reference_margins(rig, result)


@pytest.mark.slow
@pytest.mark.parametrize("target", all_runners())
def test_the_cascade_gives_the_same_on_every_target(target):
    if missing := all_runners()[target].missing():
        lack(missing)
    result = hil.run("cascade", target=target)
    assert_reference_margins("cascade", result)
    assert result.metrics["firmware.mismatches"] == 0


def test_a_cascade_in_a_third_partys_device_may_hide_its_inner_set_point():
    result = run_theirs(their_cascade(2), THEIRS, ("setpoint", "temperature", "flow", "valve"), "cascade")
    assert_reference_margins("cascade", result)
    assert result.metrics["tracking.inner.iae"] is None


def test_a_poor_outer_loop_shows_though_the_rig_file_names_no_loop():
    # From the transfer functions: 10.73° at the temperature, and 68.5° at the valve.
    outer = PI(16, 200, sample_time_s=1)
    inner = PI(1, 4, sample_time_s=1)
    plant = {"model": "state-space", "input": "valve", "output": ["temperature", "flow"], "delay": "1 s"}
    plant["A"] = [[-1 / 4, 0, 0], [1 / 300, -1 / 300, 0], [0, 1 / 150, -1 / 150]]
    plant |= {"B": [[1 / 4], [0], [0]], "C": [[0, 0, 1], [1, 0, 0]]}
    overrides = {"sample_time": "1 s", "plant": plant, "signals.flow": {"range": [-100, 100]}}
    overrides |= {"scenario.setpoint": 1, "require": [{"metric": "margins.phase_deg", "min": 45}]}

    def program(setpoint, temperature, flow, **_):
        return {"valve": inner(outer(setpoint - temperature) - flow)}

    result = run_theirs(program, overrides, ("setpoint", "temperature", "flow", "valve"))
    assert result.status == 1
    assert result.metrics["margins.phase_deg"] == pytest.approx(10.73, abs=0.2)


@pytest.mark.slow
def test_loops_with_ample_margins_one_at_a_time_can_be_fragile_together():
    # The spinning satellite under unit feedback: 90° in each loop, and a multiloop disk margin of 0.09975.
    plant = {"model": "state-space", "A": [[0, 10], [-10, 0]], "B": [[1, 0], [0, 1]], "C": [[1, 10], [-10, 1]]}
    plant |= {"input": ["reflux", "steam"], "output": ["top", "bottom"]}
    unit_gain = {"law": "pid", "kp": 1}
    overrides = {"sample_time": "1 ms", "plant": plant, "scenario": {"duration": "1 s"}}
    overrides |= {"loops.top.controller": unit_gain, "loops.bottom.controller": unit_gain}
    result = hil.run(
        "column", target="model", overrides=overrides | {"require": [{"metric": "margins.multiloop_disk", "min": 0.5}]}
    )
    assert result.status == 1
    assert result.metrics["margins.multiloop_disk"] == pytest.approx(0.09975, rel=0.06)
    assert result.metrics["margins.phase_deg"] > 80


def test_a_loops_own_gain_and_delay_cost_that_loop_its_margins():
    plain, hot, late = (
        hil.run(
            "cascade", target="model", overrides={"require": [{"metric": "margins.gain_db", "min": 1}]} | change
        ).metrics
        for change in ({}, {"loops.outer.gain": 1.5}, {"loops.outer.delay": "4.5 s"})
    )
    assert plain["margins.outer.gain_db"] - hot["margins.outer.gain_db"] == pytest.approx(20 * np.log10(1.5), abs=0.1)
    assert plain["margins.outer.delay_s"] - late["margins.outer.delay_s"] == pytest.approx(4.5, abs=0.15)


def test_a_sensor_fault_freezes_only_its_own_loop():
    fault = {"kind": "absent", "signal": "bottom", "at": "12 min", "duration": "10 min"}
    result = hil.run("column", target="host", overrides={"fault": [fault], "require": EXACT, "margins.max_ticks": 100})
    during = slice(121, 220)
    assert result.metrics["firmware.mismatches"] == 0
    assert np.ptp(result.trace["steam"][during]) == 0
    assert np.ptp(result.trace["reflux"][during]) > 0.01
