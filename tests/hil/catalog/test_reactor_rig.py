import re
import tomllib

import pytest

import hil
from hil.catalog.index import built_in_rigs
from tests.support import read_result, run_hil

FREE_RATE = 0.025627
K0 = 0.02


def run(**overrides):
    return hil.run("reactor", target="host", overrides={key.replace("__", "."): v for key, v in overrides.items()})


def rates(result):
    return [result.metrics[f"estimation.{name}.decay_per_s"] for name in ("reactant", "product")]


def test_the_built_in_rig_passes_and_reports_its_rates(tmp_path):
    assert run_hil("run", "reactor", "--out", "out", cwd=tmp_path).returncode == 0
    assert read_result(tmp_path / "out")["metrics"]["firmware.mismatches"] == 0
    report = re.sub(r"<[^>]*>|\s+", " ", (tmp_path / "out" / "report.html").read_text("utf-8"))
    assert "Error over position and time" in report
    for label, product in [
        ("Measured on the target", "0.36"),
        ("Eigenvalue analysis of the PDE", "0.3607"),
        ("With no correction", "0.025627"),
        ("guarantee, at its gain", "0.0002339"),
        ("guarantee, at this gain", "none"),
    ]:
        assert re.search(rf"{label} +\S+ +{product}", report), label


@pytest.mark.parametrize(
    ("gain", "rate", "verdict"),
    [(0, FREE_RATE, "fail"), ("paper", 0.025685, "fail"), (1, 0.083419, "pass"), (100, 0.586330, "pass")],
)
def test_the_measured_rate_is_the_eigenvalue(gain, rate, verdict):
    result = run(estimator__gain=gain, plant__k0=K0)
    assert rates(result) == pytest.approx([rate + K0, rate], rel=0.001 if rate < 0.1 else 0.02)
    assert result.verdict == verdict


def test_it_starts_from_the_papers_profiles():
    trace = run().trace
    start = [trace[name][0] for name in ("reactant_50", "product_50", "reactant_50_estimate", "product_50_estimate")]
    assert start == pytest.approx([1, 0, 0, 1], abs=1e-5)


def test_with_the_product_alone_the_reactant_sets_the_pace():
    result = run(estimator__measured="product", plant__k0=K0)
    assert "reactant_window_measured" not in result.trace
    assert rates(result) == pytest.approx([FREE_RATE + K0] * 2, rel=0.005)


@pytest.mark.parametrize("measured", ["both", "product"])
def test_the_papers_rate_constant_runs(measured):
    result = run(plant__k0=1e6, model__k0=1e6, estimator__measured=measured)
    assert result.verdict == "pass"
    assert rates(result)[1] == pytest.approx(0.360718, rel=0.02)


@pytest.mark.parametrize("overrides", [{"plant__k0": 0.1}, {"plant__velocity": 0.05}])
def test_a_wrong_model_fails(overrides):
    assert run(**overrides).verdict == "fail"


def corner_of(rig, number):
    """Return the corner of a rig's box whose binary digits choose each key's end."""
    box = tomllib.loads(built_in_rigs()[rig].read_text("utf-8"))["campaign"]["box"]
    return {key: ends[number >> bit & 1] for bit, (key, ends) in enumerate(box.items())}


@pytest.mark.slow
@pytest.mark.parametrize("corner", range(32))
def test_it_passes_at_every_corner_of_its_box(corner):
    assert run(**corner_of("reactor", corner)).verdict == "pass"


@pytest.mark.parametrize("seed", range(3))
def test_noise_and_a_wrong_rate_constant_do_not_bias_the_measured_rate(seed):
    result = hil.run("reactor", target="model", seed=seed)

    assert result.trace["product_window_measured"] != pytest.approx(result.trace["product_window"], abs=1e-4)
    assert rates(result)[1] == pytest.approx(0.360718, rel=0.005)


def test_an_error_that_a_biased_sensor_leaves_is_not_taken_for_noise():
    result = run(fault=[{"kind": "bias", "signal": "product_window", "at": "0 s", "value": 0.015}])

    assert rates(result)[1] < FREE_RATE


@pytest.mark.parametrize("corner", [0b010, 0b101])
def test_the_hidden_product_is_held_in_the_two_worst_corners(corner):
    result = hil.run("reactor-control", target="host", overrides=corner_of("reactor-control", corner))

    assert result.verdict == "pass", result.problems
    assert "product_50_measured" not in result.trace


def test_control_on_a_blind_estimate_leaves_an_offset():
    result = hil.run("reactor-control", target="model", overrides={"estimator.gain": 0})

    # The untold 0.1 mol/l of feed gives 2 k0 / (k0 + 0.0256) = 0.9 times as much product.
    assert result.metrics["tracking.steady_state_error"] > 0.08
    assert result.verdict == "fail"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("plant.k0", -1),
        ("plant.initial_reactant", -1),
        ("model.velocity", 0),
        ("model.N", 1),
        ("estimator.gain", -1),
        ("estimator.gain", "rule"),
        ("estimator.gain", True),
        ("estimator.measured", "reactant"),
    ],
)
def test_a_senseless_key_is_named(key, value):
    with pytest.raises(hil.InputError, match=re.escape(key)):
        run(**{key: value})


def test_the_observer_refuses_another_plant():
    with pytest.raises(hil.InputError, match=r"estimator\.law"):
        hil.run("digester", overrides={"estimator": {"law": "reactor-observer", "gain": 1}})
