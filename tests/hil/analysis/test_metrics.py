import math

import numpy as np
import pytest

import hil
from hil.analysis.metrics.tracking import settling_ticks
from tests.hil.loops import OWN, Loop

NEAR = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 100}]
BIAS = {"kind": "bias", "signal": "temperature", "value": -3, "at": "10 min", "duration": "5 min"}


@pytest.mark.parametrize("size", [2.0, -2.0])
def test_tracking_of_a_second_order_loop_follows_its_closed_form(size):
    scenario = {"duration": "30 s", "setpoint": [["1 s", size]]}
    metrics = Loop(([1.0], [1, 1, 0]), ([1.0], [1]), 0.005).run(scenario=scenario, require=NEAR).metrics
    time_s = np.arange(0, 29, 0.005)
    error = np.exp(-time_s / 2) * np.sin(0.75**0.5 * time_s + math.pi / 3) / 0.75**0.5
    assert metrics["tracking.overshoot_pct"] == pytest.approx(100 * math.exp(-math.pi / 3**0.5), rel=0.02)
    assert metrics["tracking.settling_s"] == pytest.approx(time_s[np.abs(error) > 0.02][-1], rel=0.01)
    assert metrics["tracking.mean_abs_error"] == pytest.approx(2 * np.abs(error).sum() / 6000, rel=0.01)
    assert metrics["tracking.iae"] == pytest.approx(2 * np.abs(error).sum() * 0.005, rel=0.01)
    assert metrics["tracking.max_abs_error"] == pytest.approx(2)
    assert metrics["tracking.rise_s"] == pytest.approx(
        time_s[np.argmax(error < 0.1)] - time_s[np.argmax(error < 0.9)], rel=0.01
    )


def test_proportional_control_leaves_the_offset_of_its_closed_form():
    metrics = Loop(([1.0], [10, 1]), ([3.0], [1]), 1.0).run(require=NEAR).metrics
    assert metrics["tracking.steady_state_error"] == pytest.approx(1 / (1 + 3))
    assert metrics["tracking.rise_s"] == math.inf


@pytest.mark.parametrize("later", [{"scenario.disturbance": [["10 min", 8]]}, {"fault": [BIAS]}], ids=["load", "fault"])
def test_overshoot_belongs_to_its_step_and_not_to_what_comes_later(later):
    alone, followed = (hil.run(OWN, target="model", overrides={"require": NEAR} | more) for more in ({}, later))
    assert followed.trace["temperature"].max() > alone.trace["temperature"].max() + 1
    assert followed.metrics["tracking.overshoot_pct"] == alone.metrics["tracking.overshoot_pct"]


def test_signal_metrics_are_of_the_true_value():
    steps = {"duration": "100 s", "setpoint": [["20 s", 4], ["40 s", -2], ["60 s", 1]]}
    metrics = hil.run(OWN, target="model", overrides={"scenario": steps, "require": NEAR}).metrics
    expected = {"min": -2, "max": 4, "mean": 0.8, "final": 1, "travel": 4 + 6 + 3, "reversals": 2}
    assert {figure: metrics[f"signal.setpoint.{figure}"] for figure in expected} == pytest.approx(expected)


def test_an_error_that_is_within_tolerance_only_at_the_very_end_has_not_settled():
    assert settling_ticks(np.array([1.0] * 50 + [0.0] * 50), 0.1) == 50
    assert settling_ticks(np.array([1.0] * 97 + [0.0] * 3), 0.1) == math.inf


def test_an_output_that_never_settles_fails_and_is_not_merely_unmeasured():
    settles = [{"id": "settles", "metric": "tracking.settling_s", "max": "1 h"}]
    result = Loop(([1.0], [10, 1]), ([1.0], [1]), 1.0).run(require=settles)
    assert result.status == 1
    assert result.requirements[0].note == "it never settles"


def test_an_uncorrected_filter_is_off_by_the_whole_disturbance():
    overrides = {"estimator.correction": False, "scenario.disturbance": 2.0, "require": NEAR}
    metrics = hil.run("digester", target="model", overrides=overrides).metrics
    assert metrics["estimation.c6.rms"] == pytest.approx(2, rel=0.05)
    assert metrics["estimation.c6.settling_s"] == math.inf
