"""No test here asserts a time. Delays are many ticks long, so that a busy computer changes nothing."""

import time
from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.analysis.verdict import judge
from hil.rigfile.load import load_rig
from hil.workflows.design import design
from hil.workflows.execute import execute
from hil.workflows.plan import plan_run
from targets.devices.firmware import FirmwareDevice, Timing
from targets.links.modbus.client import LinkSettings, connect
from targets.runners import find_runner
from tests.hil.loops import OWN
from tests.targets.bench_device import VENDOR, VendorPI, on_socket
from tests.targets.serial_bridge import started

ON_TIME = [{"id": "deadline", "metric": "latency.missed_deadlines", "max": 0}]
SHORT = {"scenario.duration": "1 min", "scenario.setpoint": 5, "require": ON_TIME}


def test_after_a_late_answer_the_plant_goes_on_with_the_last_value():
    class Stalling(VendorPI):
        def step(self):
            time.sleep(0.55 * (self.steps == 10))
            super().step()

    with on_socket(device := Stalling()) as url:
        result = hil.run(VENDOR, target=url, speed=20, overrides=SHORT)
    assert result.status == 1, result.problems
    assert len(result.trace["valve"]) == 30, result.problems
    assert result.metrics["latency.missed_deadlines"] >= 6
    assert device.steps <= 25
    assert np.ptp(result.trace["valve"][9:16]) == 0 < np.ptp(result.trace["temperature"][9:16])


def test_a_pace_that_the_computer_cannot_keep_is_no_verdict_on_the_device():
    result = hil.run(OWN, target="host", speed=1e7, overrides={"require": ON_TIME})
    assert result.status == 3
    assert "could not keep up" in result.problems[0]
    assert result.metrics["rig.overruns"] is not None


@pytest.mark.parametrize(("gain", "unstable"), [(5, True), (-1, True), (2, False)])
def test_instability_shows_in_the_scenario_alone(gain, unstable):
    loose = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 1000}]
    (plan,) = plan_run(load_rig(OWN, {"loop.gain": gain, "scenario.duration": "10 min", "require": loose}), "model")
    record = execute(plan)
    # As a run in real time leaves it, with no test after the scenario.
    scenario_alone = replace(record, segments=record.segments[:1], speed=1.0)
    assert judge(plan.rig, plan.case, scenario_alone).status == int(unstable)


def test_when_its_inputs_stop_the_firmware_goes_safe_and_still_matches_the_reference():
    silence = [{"kind": "link-delay", "delay": "600 ms", "at": "20 s", "duration": "2 s"}]
    watched = {"fault": silence, "target.watchdog": "400 ms", "signals.valve.safe": -7.0}
    exact = {"require": [{"id": "exact", "metric": "firmware.mismatches", "max": 0}]}
    result = hil.run(OWN, target="stm32f4", overrides=SHORT | watched | exact)
    assert result.passed, result.problems
    assert result.trace["valve"][11] == -7
    assert result.trace["valve"][12] == pytest.approx(-7, abs=0.6)


@pytest.mark.parametrize("target", ["host", "stm32f4"])
def test_the_firmware_steps_from_its_own_timer_until_its_inputs_stop(target):
    kind = find_runner(target)
    kernel = design(load_rig(OWN, {"signals.valve.safe": -7.0}).setup("")).kernel
    with started(kind, kind.build(kernel)) as running, connect(running.url, LinkSettings(timeout_s=10)) as client:
        device = FirmwareDevice(client, kernel, Timing(period_s=0.01, watchdog_s=2.0))
        first = device.exchange(0.0, [0, 0.0, 1.0]).outputs[1]
        time.sleep(0.4)
        integrated = device.exchange(0.0, [0, 0.0, 1.0]).outputs[1]
        time.sleep(2.5)
        assert integrated > first + 3 * 0.06
        assert device.exchange(0.0, [0, 0.0, 1.0]).outputs == [1, -7]
