import os
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import hil
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.storage.logs import Reading
from hil.storage.logs.folder import claim_apart
from hil.workflows.design import process_of
from hil.workflows.identify.black_box import LinearRequest, fit_linear, signal_names
from hil.workflows.identify.files import finish
from hil.workflows.identify.grey_box import Request, fit_plant
from hil.workflows.identify.starter import TuningRequest
from hil.workflows.identify.tuning_report import closed_loop_responses
from hil.workflows.identify.uncertainty import box_bound
from plant_sim.digester.equations import Parameters, exact_response
from plant_sim.linear import LinearModel, sample
from tests.hil.workflows.made_logs import heater_log, save_log, simulated_log
from tests.support import EXAMPLES, read_result, run_hil

PUBLIC = os.environ.get("HIL_PUBLIC_DATA")
public = pytest.mark.skipif(not PUBLIC, reason="needs the public logs in HIL_PUBLIC_DATA")
slow = pytest.mark.slow


def identify_linear(folder, columns, **options):
    """The columns are the time, one input, and then the outputs."""
    _, input_name, *output_names = columns
    request = LinearRequest(inputs=[input_name], outputs=output_names, **options)
    return fit_linear(save_log(folder, columns), Reading(), request)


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
    assert (tmp_path / "rig-loop-shaping.toml").exists()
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


def test_one_wild_value_of_the_actuator_does_not_make_a_test_of_a_log_under_feedback(tmp_path):
    columns = log_under_feedback(step_size=0)
    columns["u"][300] += 4

    result = identify_linear(tmp_path, columns).result

    assert result.verdict == "fail"
    assert "controller's inverse" in result.problems[0]


def test_a_log_under_feedback_with_a_moving_set_point_shows_the_plant(tmp_path):
    result = identify_linear(tmp_path, log_under_feedback(step_size=10)).result

    assert result.verdict == "pass"
    assert result.metrics["identify.u.y.gain"] > 0.4


def bump_log(first_move=30):
    """One step from 40 to 50, into a gain of −3 and a lag of 70 s, after 61 s of dead time."""
    time = np.arange(300.0)
    since_arrival = np.maximum(time - first_move - 61, 0)
    noise = 0.02 * np.random.default_rng(0).standard_normal(300)
    return {
        "time": time,
        "u": np.where(time < first_move, 40, 50),
        "y": 80 + 30 * np.expm1(-since_arrival / 70) + noise,
    }


@pytest.fixture(scope="module")
def tuned_bump(tmp_path_factory):
    tuning = TuningRequest(closed_loop_time_s=100, input_range=(0, 100), output_range=(0, 200))
    return identify_linear(tmp_path_factory.mktemp("bump"), bump_log(first_move=9), tuning=tuning)


def test_one_bump_after_a_short_baseline_gives_the_process_with_its_intervals(tuned_bump):
    metrics = tuned_bump.result.metrics

    assert tuned_bump.result.verdict == "pass"
    assert metrics["identify.held_out"] == 0
    assert metrics["identify.process.integrating_gain"] is None
    for name, true in {"gain": -3, "time_constant_s": 70, "dead_time_s": 61}.items():
        low, high = (metrics[f"identify.process.{name}.{end}"] for end in ("low", "high"))
        assert low < true < high
        assert high - low < 0.02 * abs(true)


def test_the_pi_follows_simc_at_the_closed_loop_time_that_was_asked_for(tuned_bump):
    controller = tuned_bump.rig["controller"]

    assert controller["kp"] == pytest.approx(70 / (-3 * (100 + 61.5)), rel=0.01)
    assert tuned_bump.result.metrics["tuning.ti_s"] == pytest.approx(70, rel=0.01)
    assert tuned_bump.candidates["rig-loop-shaping.toml"]["controller"]["law"] == "loop-shaping"


def test_the_settings_are_given_in_percent_of_the_stated_ranges(tuned_bump):
    table = next(item for item in tuned_bump.report_items if item.title == "PI settings")
    ideal = {row[0]: row[1] for row in table.rows}

    gain_in_percent = 70 / (3 * 161.5) * 200 / 100
    assert float(ideal["Proportional band"].removesuffix(" %")) == pytest.approx(100 / gain_in_percent, rel=0.01)
    assert float(ideal["Repeats a minute"]) == pytest.approx(60 / 70, rel=0.01)
    assert ideal["Action"].startswith("Direct")


def test_the_rig_works_inside_the_range_of_the_log(tuned_bump):
    signals = tuned_bump.rig["signals"]
    ((_, setpoint),) = tuned_bump.rig["scenario"]["setpoint"]

    assert 40 < signals["u"]["nominal"] < 50
    assert signals["y"]["nominal"] == pytest.approx(80 - 3 * (signals["u"]["nominal"] - 40), abs=0.1)
    assert 52 < setpoint < 80


def test_a_step_between_two_rows_with_the_first_stamp_is_kept(tmp_path):
    earlier_row = {"time": 0, "u": 40, "y": 80}
    columns = {name: np.append(earlier_row[name], values) for name, values in bump_log(first_move=0).items()}

    metrics = identify_linear(tmp_path, columns).result.metrics

    assert metrics["identify.process.gain"] == pytest.approx(-3, rel=0.01)
    assert metrics["identify.process.dead_time_s"] == pytest.approx(61, abs=0.3)


def test_a_step_just_before_the_log_asks_for_the_earlier_value(tmp_path):
    result = identify_linear(tmp_path, bump_log(first_move=0)).result

    assert result.verdict == "fail"
    assert "--input-before" in result.problems[0]


@slow
def test_the_earlier_value_makes_a_step_of_the_first_row(tmp_path):
    metrics = identify_linear(tmp_path, bump_log(first_move=0), input_before=40).result.metrics

    assert metrics["identify.process.gain"] == pytest.approx(-3, rel=0.01)


def ramp_log(lag_s, noise):
    """A step whose response starts at 0.02 a second, and is seen for 200 s."""
    time = np.arange(260.0)
    response = -0.02 * lag_s * np.expm1(-np.maximum(time - 60, 0) / lag_s)
    return {"time": time, "u": 1.0 * (time >= 50), "y": response + np.random.default_rng(1).normal(0, noise, 260)}


def test_a_gain_that_the_log_does_not_determine_fails_however_good_the_fit(tmp_path):
    findings = identify_linear(tmp_path, ramp_log(lag_s=1000, noise=0.1))

    assert {check.id: check.verdict for check in findings.result.requirements} == {"fit": "pass", "gain": "fail"}
    assert findings.result.verdict == "fail"
    assert "--integrating" in findings.result.problems[0]
    assert findings.rig is None


@slow
def test_a_process_that_is_declared_to_integrate_gets_rigs_that_pass(tmp_path):
    findings = identify_linear(tmp_path, ramp_log(lag_s=5000, noise=0.01), integrating=True)

    assert finish(tmp_path, Path("log.csv"), findings) == 0
    assert findings.result.metrics["identify.process.gain"] is None
    assert findings.result.metrics["identify.process.integrating_gain"] == pytest.approx(0.02, rel=0.03)
    for name in ("rig-pid.toml", "rig-loop-shaping.toml"):
        assert hil.run(tmp_path / name, target="host").passed


def test_only_one_input_and_one_output_can_be_declared_to_integrate(tmp_path):
    with pytest.raises(InputError, match="--integrating is for one"):
        identify_linear(tmp_path, heater_log() | {"other": np.arange(600)}, integrating=True)


def test_the_plotted_responses_are_those_of_the_closed_loop():
    plant = LinearModel(control.ss(0.9, 0.2, 1, 0, 1.0), ("u",), ("y",), (2.0,))
    proportional = control.ss([], [], [], [[-0.5, 0.5]], 1.0)

    values, _ = closed_loop_responses(plant, proportional, ticks=40)

    closed_loop = [1, -0.9, 0, 0.1]
    assert values[:, 0] == pytest.approx(lfilter([0, 0, 0, 0.1], closed_loop, np.ones(40)))
    assert values[:, 1] == pytest.approx(lfilter([0, 0, 0, 0.2], closed_loop, np.ones(40)))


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
def test_the_tclab_step_test_gives_its_published_gain():
    request = LinearRequest(inputs=["2"], outputs=["3"])

    result = fit_linear(Path(PUBLIC, "tclab-step.csv"), Reading(time="1"), request).result

    assert result.verdict == "pass"
    assert result.metrics["identify.process.gain"] == pytest.approx(0.36, abs=0.01)


@public
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "spacing_s"),
    [("kamyr-digester.csv", ["lower-heatt-3"], ["y-kappa"], None), ("industrial-dryer.dat", "234", "567", 10)],
)
def test_the_poor_public_logs_are_called_poor(name, inputs, outputs, spacing_s):
    reading = Reading(sample_time_s=spacing_s)

    findings = fit_linear(Path(PUBLIC, name), reading, LinearRequest(inputs=inputs, outputs=outputs))

    assert findings.result.verdict == "fail"
