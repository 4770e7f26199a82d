import os
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import hil
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.storage.logs import Reading
from hil.storage.logs.folder import claim_apart
from hil.workflows.design import process_of
from hil.workflows.identify.black_box import fit_linear, signal_names
from hil.workflows.identify.files import finish
from hil.workflows.identify.grey_box import Request, fit_plant
from hil.workflows.identify.uncertainty import box_bound
from plant_sim.digester.equations import Parameters, exact_response
from plant_sim.linear import sample
from tests.hil.workflows.made_logs import heater_log, save_log, simulated_log
from tests.support import EXAMPLES, read_result, run_hil

PUBLIC = os.environ.get("HIL_PUBLIC_DATA")
public = pytest.mark.skipif(not PUBLIC, reason="needs the public logs in HIL_PUBLIC_DATA")
slow = pytest.mark.slow


def identify_linear(folder, columns):
    """The columns are the time, one input, and then the outputs."""
    _, input_name, *output_names = columns
    return fit_linear(save_log(folder, columns), Reading(), [input_name], output_names, order=None, min_fit_pct=50)


def identify_plant(folder, rig, columns, overrides=None, **request):
    return fit_plant(load_rig(rig, overrides), save_log(folder, columns), Reading(), Request(**request))


def test_a_log_leads_to_a_rig_that_passes_and_whose_weight_is_used(tmp_path):
    time, u, y = heater_log().values()

    findings = identify_linear(tmp_path, {"time": time, '<b>Valve</b> $1 "x" [%]': u, "setpoint": y})

    assert finish(tmp_path, Path("log.csv"), findings) == 0
    metrics = read_result(tmp_path)["metrics"]
    assert metrics["identify.b_valve_b_1_x.dead_time_s"] == 6
    assert metrics["identify.b_valve_b_1_x.setpoint_2.gain"] == pytest.approx(0.5, rel=0.01)
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8")
    assert hil.run(tmp_path / "rig.toml", target="host").passed
    larger_weight = [1000 * term for term in findings.rig["uncertainty"]["num"]]
    result = hil.run(tmp_path / "rig.toml", target="model", overrides={"uncertainty.num": larger_weight})
    assert [check.id for check in result.requirements if check.verdict == "fail"] == ["robust"]


def test_the_last_third_is_scored_and_shapes_nothing(tmp_path):
    columns = heater_log()
    before = identify_linear(tmp_path, columns)
    columns["y"][400:] = 90 - columns["y"][400:]

    after = identify_linear(tmp_path, columns)

    free_run = before.result.trace["y_estimate"]
    np.testing.assert_array_equal(after.result.trace["y_estimate"], free_run)
    y = columns["y"][400:]
    fit_pct = 100 * (1 - np.linalg.norm(y - free_run[400:]) / np.linalg.norm(y - y.mean()))
    assert after.result.metrics["identify.fit_pct"] == pytest.approx(fit_pct)
    assert before.result.verdict == "pass"
    assert after.result.verdict == "fail"
    assert after.rig is None


@pytest.mark.parametrize(
    "changed",
    [
        pytest.param({"y": heater_log(seed=1)["y"]}, id="unrelated"),
        pytest.param({"other": np.random.default_rng(0).standard_normal(600).cumsum()}, id="one output of two"),
        pytest.param({"u": np.ones(600)}, id="still input"),
        pytest.param({"y": np.where(np.arange(600) < 400, heater_log()["y"], 45)}, id="stuck sensor"),
        pytest.param(heater_log(20), id="short"),
    ],
)
def test_a_log_that_cannot_support_a_model_fails_and_gets_no_rig(tmp_path, changed):
    findings = identify_linear(tmp_path, heater_log() | changed)

    assert findings.result.verdict == "fail"
    assert "cannot support a model" in findings.result.problems[0]
    assert findings.rig is None


def log_under_feedback(step_size):
    """u = 2 (r − y) around a plant of gain +0.5. On the drift alone, a gain of −0.5 would fit well."""
    random = np.random.default_rng(2)
    drift = lfilter([0.05], [1, -0.995], random.standard_normal(900))
    setpoint = np.repeat(random.uniform(-step_size, step_size, 900), 30)[:900]
    u = lfilter([2, -1.8], [1, -0.8], setpoint - drift)
    return {"time": np.arange(900), "u": u, "y": setpoint - u / 2}


def test_a_log_under_feedback_with_a_steady_set_point_fails(tmp_path):
    result = identify_linear(tmp_path, log_under_feedback(step_size=0)).result

    assert result.verdict == "fail"
    assert "feedback" in result.problems[0]


def test_a_log_under_feedback_with_a_moving_set_point_shows_the_plant(tmp_path):
    result = identify_linear(tmp_path, log_under_feedback(step_size=10)).result

    assert result.verdict == "pass"
    assert result.metrics["identify.u.y.gain"] > 0.4


def test_any_column_gets_a_name_of_its_own():
    labels = ["Température (°C)", "température", "温度", "1st", "x_estimate", "hold"]

    names = signal_names(labels, input_count=3)

    assert names == ["temperature", "temperature_2", "input", "output_1st", "x_estimate_5", "hold_6"]


def test_an_earlier_model_never_stands_for_a_run_that_went_wrong(tmp_path):
    (tmp_path / "result.json").write_text('{"verdict": "pass"}')
    (tmp_path / "rig.toml").write_text("edited")

    done = run_hil("identify", "absent.csv", "--input", 1, "--output", 2, "--out", ".", cwd=tmp_path)

    assert done.returncode == 2
    assert read_result(tmp_path)["verdict"] == "error"
    assert not (tmp_path / "rig.toml").exists()


def test_no_earlier_rig_file_is_ever_overwritten(tmp_path):
    for text in ("edited", "newer"):
        (tmp_path / "rig.toml").write_text(text)
        claim_apart(tmp_path, [], "rig.toml")

    assert sorted(path.read_text() for path in tmp_path.glob("rig.toml*")) == ["edited", "newer"]


def test_a_log_in_the_output_folder_is_left_alone(tmp_path):
    (tmp_path / "trace.csv").write_text("log")

    with pytest.raises(InputError, match="another --out"):
        claim_apart(tmp_path, [tmp_path / "trace.csv"])

    assert (tmp_path / "trace.csv").read_text() == "log"


@pytest.mark.parametrize(
    ("rig", "true_values", "step_sizes", "noises", "samples"),
    [
        ("reactor", {"plant.k0": 0.024, "plant.velocity": 0.022}, {"inlet": 1}, {"product_window": 0.002}, 400),
        pytest.param(
            "dryer", {"plant.heat_transfer": 49.0, "plant.initial_moisture": 0.7}, {}, {"surface": 0.2}, 150, marks=slow
        ),
        pytest.param(
            "digester-kappa", {"plant.rate_multiplier": 0.58}, {"lower_heater": 4}, {"kappa": 0.5}, 250, marks=slow
        ),
    ],
    ids=["reactor", "dryer", "kappa"],
)
def test_grey_box_fitting_recovers_what_was_put_in(tmp_path, rig, true_values, step_sizes, noises, samples):
    columns = simulated_log(rig, true_values, step_sizes=step_sizes, noises=noises, samples=samples)

    findings = identify_plant(tmp_path, rig, columns, keys=list(true_values))

    metrics = findings.result.metrics
    for key, value in true_values.items():
        assert 0.95 * value < metrics[f"identify.{key}.low"] < value < metrics[f"identify.{key}.high"] < 1.05 * value
        assert findings.rig["plant"][key.removeprefix("plant.")] == metrics[f"identify.{key}"]


def test_a_plant_with_several_loops_is_fitted_and_its_rig_keeps_its_cases(tmp_path):
    key = "plant.paths.top.steam.num.0"
    steps = {"reflux": 1, "steam": 1}
    columns = simulated_log("column", {key: -15.0}, step_sizes=steps, noises={"top": 0.02, "bottom": 0.02}, samples=900)
    cases = {"scenario": None, "cases.step": {"duration": "1 h", "inputs": {"top_setpoint": 1}}}

    findings = identify_plant(tmp_path, "column", columns, cases, keys=[key])

    assert findings.result.metrics[f"identify.{key}"] == pytest.approx(-15, rel=0.01)
    assert list(findings.rig["cases"]) == ["step"]
    assert "it is for a rig with one loop" in findings.result.notes[-1]


@slow
def test_the_digesters_four_come_from_a_log_that_starts_in_motion_at_its_own_level(tmp_path):
    true_values = {"plant.vf": 0.0175, "plant.df": 0.09, "plant.vc": 0.0002, "plant.dc": 0.17}
    columns = simulated_log("digester", true_values, step_sizes={"steam": 6}, noises={"outlet": 0.05}, samples=2000)

    findings = identify_plant(tmp_path, "digester", {name: values[300:] + 150 for name, values in columns.items()})

    metrics = findings.result.metrics
    for key, value in true_values.items():
        assert metrics[f"identify.{key}.low"] <= value <= metrics[f"identify.{key}.high"]
    assert metrics["identify.plant.vf"] == pytest.approx(0.0175, rel=0.03)
    assert any("cannot tell" in note and "vc" in note for note in findings.result.notes)
    assert "Estimates against N" in [item.title for item in findings.report_items]

    finish(tmp_path, Path("log.csv"), findings)
    setup = load_rig(tmp_path / "rig.toml").setup("")
    omega_rad_s = np.geomspace(1e-3, 3, 200) / 60
    true = exact_response(Parameters(*true_values.values()), omega_rad_s)
    modelled = process_of(setup).design_model.pick(["outlet"], ["steam"]).system(1j * omega_rad_s)
    assert (np.abs(true - modelled) < np.abs(setup.schema.uncertainty.response(omega_rad_s))).all()


@pytest.fixture(scope="module")
def reactant_log():
    empty = {"plant.initial_reactant": 0.0}
    return simulated_log("reactor", empty, step_sizes={"inlet": 1}, noises={"reactant_window": 0.002}, samples=200)


def test_a_parameter_that_the_log_does_not_determine_fails_and_is_named(tmp_path, reactant_log):
    keys = ["initial_reactant", "stoichiometry"]

    findings = identify_plant(tmp_path, "reactor", reactant_log, keys=keys, outputs=["reactant_window"])

    assert findings.result.verdict == "fail"
    assert "does not determine stoichiometry" in findings.result.problems[0]
    assert findings.rig is None


def test_a_key_that_the_plant_lacks_is_refused(tmp_path, reactant_log):
    with pytest.raises(InputError, match="Did you mean k0"):
        identify_plant(tmp_path, "reactor", reactant_log, keys=["k1"], outputs=["reactant_window"])


def test_a_lead_in_keeps_a_wrong_start_out_of_the_fit(tmp_path):
    full = {"plant.initial_product": 3.0}
    columns = simulated_log("reactor", full, step_sizes={"inlet": 1}, noises={"product_window": 0.002}, samples=800)

    whole = identify_plant(tmp_path, "reactor", columns, keys=["none"])
    later = identify_plant(tmp_path, "reactor", columns, keys=["none"], lead_in_s=400)

    assert whole.result.metrics["identify.fit_pct"] < 50
    assert later.result.metrics["identify.fit_pct"] > 85


def test_the_bound_over_a_box_of_gains_is_the_largest_gain_error():
    rig_file = load_rig(EXAMPLES / "own-controller.toml")
    nominal = sample(process_of(rig_file.setup("")).design_model, 2.0)
    angles = np.geomspace(1e-3, 0.1, 9)

    bound = box_bound(rig_file, nominal, {"plant.num.0": (1.4, 1.8)}, angles)

    s = 1j * angles / 2
    assert bound == pytest.approx((1.8 - 1.5) / np.abs(400 * s**2 + 50 * s + 1), rel=1e-3)


@slow
@public
def test_the_hair_dryer_goes_from_its_log_to_a_pass_on_the_cortex_m4(tmp_path):
    options = ("--input", 1, "--output", 2, "--sample-time", "80 ms", "--out", "model")

    done = run_hil("identify", Path(PUBLIC, "hair-dryer.dat"), *options, cwd=tmp_path)

    assert done.returncode == 0
    assert read_result(tmp_path / "model")["metrics"]["identify.fit_pct"] >= 83.8
    assert hil.run(tmp_path / "model" / "rig.toml", target="stm32f4").passed


@public
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "spacing_s"),
    [("kamyr-digester.csv", ["lower-heatt-3"], ["y-kappa"], None), ("industrial-dryer.dat", "234", "567", 10)],
)
def test_the_poor_public_logs_are_called_poor(name, inputs, outputs, spacing_s):
    reading = Reading(sample_time_s=spacing_s)

    findings = fit_linear(Path(PUBLIC, name), reading, inputs, outputs, order=None, min_fit_pct=50)

    assert findings.result.verdict == "fail"
