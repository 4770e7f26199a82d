import numpy as np
import pytest

from benchmarks.margins import trial
from hil.analysis.margins.sensitivity import stability_margins
from tests.hil.loops import SENSIBLE, Loop

GAIN = "margins.gain_db"
PHASE = "margins.phase_deg"
DELAY = "margins.delay_s"
ROBUST = "margins.robust_stability"

NOISY = {"signals.temperature.noise": 0.1, "signals.temperature.resolution": 0.05}
THIRD_ORDER = ([1.0], [1, 3, 3, 1])


def assert_margins(result, expected, gain_db, phase_deg, fraction):
    assert result.metrics[GAIN] == pytest.approx(expected[0], abs=gain_db), result.problems
    assert result.metrics[PHASE] == pytest.approx(expected[1], abs=phase_deg)
    assert result.metrics[DELAY] == pytest.approx(expected[2], rel=fraction)
    for name, value in zip((GAIN, PHASE, DELAY), expected, strict=True):
        assert abs(result.metrics[name] - value) < result.uncertainty[name], name


@pytest.mark.parametrize("name", SENSIBLE)
def test_any_sensible_loop_is_measured(name):
    loop = SENSIBLE[name]
    expected = loop.margins()
    assert_margins(loop.run(**NOISY), expected, 0.1, 0.5, 0.02)


def test_discrete_margins_match_the_published_case():
    result = Loop(([2.0], [1, 3, 2, 0]), ([1], [1]), 0.05).run("host")
    assert result.metrics[GAIN] == pytest.approx(20 * np.log10(2.793), abs=0.02)
    assert result.metrics[PHASE] == pytest.approx(31.54, abs=0.1)


def test_disk_margin_of_the_published_case():
    omega = np.linspace(0, 50, 200_001)
    L = 25 / np.polyval([1, 10, 10, 10], 1j * omega)
    assert stability_margins(omega, 1 / (1 + L)).disk == pytest.approx(0.4581, abs=1e-4)


@pytest.mark.parametrize(
    "loop",
    [
        pytest.param(Loop(THIRD_ORDER, ([9.0], [1]), 0.05), id="oscillating"),
        pytest.param(Loop(THIRD_ORDER, ([7.46], [1]), 0.05), id="growing by 0.1% a cycle"),
        pytest.param(Loop(([1.0], [10, 1]), ([-2.0, -0.2], [1, 0]), 1.0), id="wrong sign"),
        pytest.param(Loop(([1.0], [10, 1]), ([3.0, -0.001], [1, 0]), 1.0), id="faint integrator of the wrong sign"),
        pytest.param(Loop(([1.0], [10, -1]), ([0.9], [1]), 1.0), id="too little gain for an unstable plant"),
        pytest.param(Loop(([1.0], [1, -5]), ([1.0], [1]), 1.0), id="past any number"),
        pytest.param(Loop(([1.0], [0.1, 1]), ([1.05], [1]), 1.0, 400), id="long dead time"),
    ],
)
def test_an_unstable_loop_fails_and_gets_no_margins(loop):
    result = loop.run(**{"scenario.setpoint": 0.0}) if loop.plant[1][-1] > 0 else loop.run()
    assert result.status == 1
    assert result.metrics[GAIN] is None
    assert "unstable" in result.problems[0]


def test_an_unstable_loop_fails_even_where_no_margin_is_required():
    loose = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 100}]
    result = Loop(THIRD_ORDER, ([8.0], [1]), 0.05).run(require=loose)
    assert result.status == 1
    assert result.requirements[0].verdict == "pass"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"margins.max_ticks": 100}, "stability was not established"),
        ({"scenario.setpoint": [["2 h", 5]]}, "nothing stirred"),
    ],
)
def test_what_was_never_put_to_the_test_is_no_pass(change, reason):
    loose = [{"metric": "tracking.mean_abs_error", "max": 100}]
    result = SENSIBLE["negative gain"].run(require=loose, **change)
    assert result.status == 3
    assert reason in result.problems[0]


def test_a_controller_that_does_nothing_has_no_infinite_margins():
    result = Loop(THIRD_ORDER, ([0.0], [1]), 0.05).run()
    assert result.status == 1
    assert result.metrics[GAIN] is None
    assert "is open" in result.problems[0]


def test_a_loop_with_no_gain_crossover_has_no_bound_on_its_delay():
    result = Loop(THIRD_ORDER, ([0.5], [1]), 0.05).run()
    assert result.metrics[PHASE] == 180
    assert result.metrics[DELAY] == np.inf


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"scenario.setpoint": -40.0, "signals.valve.range": [-5, 5]}, "rests at its limit"),
        ({"margins.max_ticks": 100}, "max_ticks"),
    ],
)
def test_an_invalid_measurement_says_so_and_is_no_pass(change, reason):
    result = SENSIBLE["negative gain"].run(**change)
    assert result.status == 3
    assert result.metrics[GAIN] is None
    assert reason in result.problems[0]


def test_a_margin_within_its_uncertainty_of_the_limit_is_too_close_to_call():
    loop = SENSIBLE["negative gain"]
    result = loop.run(require=[{"id": "edge", "metric": GAIN, "min": loop.margins()[0] - 0.003}])
    assert result.status == 3
    assert "too close to call" in result.problems[0]


@pytest.mark.parametrize("weight", [0.2, 0.6])
def test_robust_stability_is_for_the_nominal_model_not_the_simulated_plant(weight):
    loop = SENSIBLE["negative gain"]
    angles = np.geomspace(1e-5, np.pi * 0.999999, 20_000)
    s = 2 / loop.sample_s * 1j * np.tan(angles / 2)
    expected = np.abs(weight * 3 * (-8 * s - 0.8) / (10 * s) / (1 + loop.response(angles))).max()
    robust = [{"id": "robust", "metric": ROBUST, "below": 1}]
    result = loop.run(uncertainty={"num": [3 * weight], "den": [1]}, require=robust, **{"loop.gain": 1.5})
    assert result.metrics[ROBUST] == pytest.approx(expected, rel=0.01)
    assert result.passed == (expected < 1)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 13, 144])
def test_a_random_loop_gets_the_verdict_of_its_poles_and_margins_that_cover_the_truth(seed):
    found = trial(seed)
    assert not found.is_false_pass
    assert not found.is_false_failure
    assert found.result.verdict != "error"
    assert list(found.covered.values()) == [True] * len(found.true_margins)
