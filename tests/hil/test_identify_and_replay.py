import os
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import hil
from hil.core.errors import InputError
from hil.core.progress import Progress
from hil.rigfile.load import load_rig
from hil.storage.logs import Reading
from hil.storage.logs.folder import claim_apart
from hil.workflows.design import process_of
from hil.workflows.identify.black_box import fit_linear, signal_names
from hil.workflows.identify.files import finish
from hil.workflows.identify.grey_box import Request, fit_plant
from hil.workflows.identify.uncertainty import NO_LAWS, box_bound
from hil.workflows.replay.run import replay_log
from plant_sim.digester.equations import Parameters, exact_response
from plant_sim.linear import sample
from tests.support import EXAMPLES, read_result, run_hil

PUBLIC = os.environ.get("HIL_PUBLIC_DATA")
public = pytest.mark.skipif(not PUBLIC, reason="needs the public logs in HIL_PUBLIC_DATA")
slow = pytest.mark.slow


def save(path, columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.10g", ",", header=",".join(columns), comments="", encoding="utf-8")
    return path


def heater(samples=600, seed=0):
    """y = 20 + 0.5 u through a lag of pole 0.9, after 3 samples of dead time."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-20, 20, samples), 8)[:samples]
    y = 45 + lfilter([0, 0, 0, 0, 0.05], [1, -0.9], u) + 0.1 * random.standard_normal(samples)
    return {"time": 2.0 * np.arange(samples), "u": 50 + u, "y": y}


def linear(tmp_path, columns):
    return fit_linear(save(tmp_path / "log.csv", columns), Reading(), [*columns][1:2], [*columns][2:], None, 50)


def simulated(name, truth, moves, noises, samples, hold=17):
    """A log of a built-in plant with other parameters, under random steps of these sizes."""
    rig, random = load_rig(name, NO_LAWS | truth), np.random.default_rng(1)
    process = process_of(rig)
    u = {n: rig.rest(n) + moves.get(n, 0) * np.repeat(random.random(samples), hold)[:samples] for n in process.inputs}
    plant, rows = process.start(), []
    for inputs in zip(*u.values(), strict=True):
        rows.append(list(plant.read()))
        plant.step(inputs)
    y = dict(zip(process.outputs, np.transpose(rows), strict=True))
    y = {name: y[name] + noise * random.standard_normal(samples) for name, noise in noises.items()}
    return {"time": rig.sample_time * np.arange(samples)} | u | y


def grey(tmp_path, rig, columns, keys, outputs=()):
    path = save(tmp_path / "log.csv", columns)
    return fit_plant(load_rig(rig), path, Reading(), Request((), outputs, keys, 0.0, 50.0))


def replay(tmp_path, rig, columns, overrides=None, *, named=(), white=False):
    path = save(tmp_path / "log.csv", columns)
    return replay_log(load_rig(rig, overrides), path, Reading(), named, white, "host", tmp_path, Progress())


def test_a_log_leads_to_a_rig_that_passes_and_whose_weight_is_used(tmp_path):
    time, u, y = heater().values()
    findings = linear(tmp_path, {"time": time, '<b>Valve</b> $1 "x" [%]': u, "setpoint": y})
    assert finish(tmp_path, Path("log.csv"), findings) == 0
    metrics = read_result(tmp_path)["metrics"]
    assert metrics["identify.b_valve_b_1_x.dead_time_s"] == 6
    assert metrics["identify.b_valve_b_1_x.setpoint_2.gain"] == pytest.approx(0.5, rel=0.01)
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8")
    assert hil.run(tmp_path / "rig.toml", target="host").passed
    larger = [1000 * term for term in findings.rig["uncertainty"]["num"]]
    result = hil.run(tmp_path / "rig.toml", target="model", overrides={"uncertainty.num": larger})
    assert [check.id for check in result.requirements if check.verdict == "fail"] == ["robust"]


def test_the_last_third_is_scored_and_shapes_nothing(tmp_path):
    columns = heater()
    before = linear(tmp_path, columns).result
    columns["y"][400:] = 90 - columns["y"][400:]
    after = linear(tmp_path, columns)
    np.testing.assert_array_equal(after.result.trace["y_estimate"], before.trace["y_estimate"])
    y, run = columns["y"][400:], before.trace["y_estimate"][400:]
    assert after.result.metrics["identify.fit_pct"] == pytest.approx(
        100 * (1 - np.linalg.norm(y - run) / np.linalg.norm(y - y.mean()))
    )
    assert (before.verdict, after.result.verdict, after.rig) == ("pass", "fail", None)


@pytest.mark.parametrize(
    "spoiled",
    [
        {"y": heater(seed=1)["y"]},
        {"other": np.random.default_rng(0).standard_normal(600).cumsum()},
        {"u": np.ones(600)},
        {"y": np.where(np.arange(600) < 400, heater()["y"], 45)},
        heater(20),
    ],
    ids=["unrelated", "one output of two", "still input", "stuck sensor", "short"],
)
def test_a_log_that_cannot_support_a_model_fails_and_gets_no_rig(tmp_path, spoiled):
    findings = linear(tmp_path, heater() | spoiled)
    assert (findings.result.status, findings.rig) == (1, None)
    assert "cannot support a model" in findings.result.problems[0]


@pytest.mark.parametrize(("step", "verdict"), [(0, "fail"), (10, "pass")])
def test_a_log_under_feedback_needs_a_set_point_that_moves(tmp_path, step, verdict):
    random = np.random.default_rng(2)
    drift = lfilter([0.05], [1, -0.995], random.standard_normal(900))
    setpoint = np.repeat(random.uniform(-step, step, 900), 30)[:900]
    # u = 2 (r − y) around a plant of gain +0.5. From the drift alone, a free run would fit well with a gain of −0.5.
    u = lfilter([2, -1.8], [1, -0.8], setpoint - drift)
    findings = linear(tmp_path, {"time": np.arange(900), "u": u, "y": setpoint - u / 2})
    assert findings.result.verdict == verdict
    assert (
        "feedback" in findings.result.problems[0] if step == 0 else findings.result.metrics["identify.u.y.gain"] > 0.4
    )


def test_any_column_gets_a_name_of_its_own():
    labels = ["Température (°C)", "température", "温度", "1st", "x_estimate", "hold"]
    assert signal_names(labels, 3) == ["temperature", "temperature_2", "input", "output_1st", "x_estimate_5", "hold_6"]


def test_an_earlier_model_never_stands_for_a_run_that_went_wrong(tmp_path):
    (tmp_path / "result.json").write_text('{"verdict": "pass"}')
    (tmp_path / "rig.toml").write_text("edited")
    done = run_hil("identify", "absent.csv", "--input", 1, "--output", 2, "--out", ".", cwd=tmp_path)
    assert (done.returncode, read_result(tmp_path)["verdict"]) == (2, "error")
    assert not (tmp_path / "rig.toml").exists()
    (tmp_path / "rig.toml").write_text("newer")
    claim_apart(tmp_path, [], "rig.toml")
    assert sorted(path.read_text() for path in tmp_path.glob("rig.toml*")) == ["edited", "newer"]


def test_a_log_in_the_output_folder_is_left_alone(tmp_path):
    (tmp_path / "trace.csv").write_text("log")
    with pytest.raises(InputError, match="another --out"):
        claim_apart(tmp_path, [tmp_path / "trace.csv"])
    assert (tmp_path / "trace.csv").read_text() == "log"


@pytest.mark.parametrize(
    ("name", "truth", "moves", "noises", "samples"),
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
def test_grey_box_fitting_recovers_what_was_put_in(tmp_path, name, truth, moves, noises, samples):
    findings = grey(tmp_path, name, simulated(name, truth, moves, noises, samples), list(truth))
    metrics = findings.result.metrics
    for key, value in truth.items():
        assert 0.95 * value < metrics[f"identify.{key}.low"] < value < metrics[f"identify.{key}.high"] < 1.05 * value
        assert findings.rig["plant"][key.removeprefix("plant.")] == metrics[f"identify.{key}"]


@slow
def test_the_digesters_four_come_from_a_log_that_starts_in_motion_at_its_own_level(tmp_path):
    truth = {"plant.vf": 0.0175, "plant.df": 0.09, "plant.vc": 0.0002, "plant.dc": 0.17}
    columns = simulated("digester", truth, {"steam": 6}, {"outlet": 0.05}, 2000)
    findings = grey(tmp_path, "digester", {name: values[300:] + 150 for name, values in columns.items()}, [])
    metrics = findings.result.metrics
    assert all(
        metrics[f"identify.{key}.low"] <= value <= metrics[f"identify.{key}.high"] for key, value in truth.items()
    )
    assert metrics["identify.plant.vf"] == pytest.approx(0.0175, rel=0.03)
    assert any("cannot tell" in note and "vc" in note for note in findings.result.notes)
    assert "Estimates against N" in [exhibit.title for exhibit in findings.exhibits]

    finish(tmp_path, Path("log.csv"), findings)
    rig, omega = load_rig(tmp_path / "rig.toml"), np.geomspace(1e-3, 3, 200) / 60
    true = exact_response(Parameters(*truth.values()), omega)
    error = np.abs(true - process_of(rig).design_model.pick(["outlet"], ["steam"]).system(1j * omega))
    assert (error < np.abs(rig.uncertainty.response(omega))).all()


def test_parameters_that_the_log_cannot_separate_fail_and_are_named(tmp_path):
    columns = simulated("reactor", {"plant.initial_reactant": 0.0}, {"inlet": 1}, {"reactant_window": 0.002}, 200)
    findings = grey(tmp_path, "reactor", columns, ["initial_reactant", "stoichiometry"], ["reactant_window"])
    assert (findings.result.status, findings.rig) == (1, None)
    assert "does not determine stoichiometry" in findings.result.problems[0]
    with pytest.raises(InputError, match="Did you mean k0"):
        grey(tmp_path, "reactor", columns, ["k1"], ["reactant_window"])


def test_a_lead_in_keeps_a_wrong_start_out_of_the_fit(tmp_path):
    columns = simulated("reactor", {"plant.initial_product": 3.0}, {"inlet": 1}, {"product_window": 0.002}, 800)
    path = save(tmp_path / "log.csv", columns)
    whole, later = (
        fit_plant(load_rig("reactor"), path, Reading(), Request((), (), ["none"], lead_in_s, 50.0)).result
        for lead_in_s in (0, 400)
    )
    assert whole.metrics["identify.fit_pct"] < 50 < 85 < later.metrics["identify.fit_pct"]


def test_the_bound_over_a_box_of_gains_is_the_largest_gain_error():
    rig, angles = load_rig(EXAMPLES / "own-controller.toml"), np.geomspace(1e-3, 0.1, 9)
    nominal = sample(process_of(rig).design_model, 2.0)
    s = 1j * angles / 2
    bound = box_bound(rig, nominal, {"plant.num.0": (1.4, 1.8)}, angles)
    assert bound == pytest.approx(0.3 / np.abs(400 * s**2 + 50 * s + 1), rel=1e-3)


@pytest.fixture(scope="module")
def mill():
    return simulated("digester", {}, {"steam": 2}, {"outlet": 0.05, "c6": 0.01}, 900, hold=60)


def test_replay_judges_the_estimate_against_a_reference_of_any_name_and_spacing(tmp_path, mill):
    lab = np.where(np.arange(900) % 10, np.nan, mill["c6"])
    columns = {name: mill[name] for name in ("time", "steam", "outlet")}
    good, bad = (replay(tmp_path, "digester", columns | {"TI 6": lab + bias}, named=["c6=ti 6"]) for bias in (0, 1))
    assert (good.verdict, good.metrics["firmware.mismatches"], bad.verdict) == ("pass", 0, "fail")
    assert bad.metrics["estimation.c6.rms"] == pytest.approx(1, abs=0.1)
    assert not any(name.startswith(("margins.", "tracking.")) for name in good.metrics)


def test_with_no_reference_the_verdict_rests_on_whiteness(tmp_path):
    plant = {"model": "transfer-function", "num": [0.05], "den": [1, -0.9], "discrete": True, "delay": "6 s"}
    overrides = {
        "plant": plant | {"input": "u", "output": "y"},
        "signals": {"u": {"range": [0, 100], "nominal": 50}, "y": {"range": [0, 100], "nominal": 45, "noise": 0.1}},
        "estimator": {"law": "kalman", "estimates": ["y"], "input_noise": 0.01, "disturbance_drift": 0.001},
    }
    rig = EXAMPLES / "own-controller.toml"
    right, wrong = (replay(tmp_path, rig, heater(), overrides | {"plant.num": [gain]}) for gain in (0.05, 0.055))
    assert (right.verdict, wrong.verdict) == ("pass", "fail")
    assert right.metrics["replay.y.residual_rms"] == pytest.approx(0.1, rel=0.1)
    assert [check.id for check in wrong.requirements if check.verdict == "fail"] == ["white-y"]


def test_a_controller_alone_is_compared_with_the_logged_actuator(tmp_path):
    error = np.sin(np.arange(200) / 9)
    # Tustin's rule for (48 s + 1.2) / (40 s) at 2 s.
    valve = lfilter([1.23, -1.17], [1, -1], error)
    columns = {"time": 2.0 * np.arange(200), "setpoint": 0 * error, "temperature": -error}
    rig = EXAMPLES / "own-controller.toml"
    same, other = (replay(tmp_path, rig, columns | {"valve": valve + offset}) for offset in (0, 10))
    assert same.metrics["replay.valve.rms"] < 1e-4
    assert (same.verdict, other.verdict) == ("pass", "fail")
    assert replay(tmp_path, rig, columns).verdict == "error"


@slow
def test_what_needs_a_truth_that_the_log_lacks_is_left_out(tmp_path):
    result = replay(tmp_path, "dryer", simulated("dryer", {}, {}, {"surface": 0.2}, 200))
    judged = {check.metric for check in result.requirements}
    assert {"drying.innovation_rms", "replay.surface.whiteness_p"} <= judged
    assert not judged & {"drying.false_dry_ticks", "drying.error_sigmas", "estimation.moisture.nrmse"}


def test_a_log_in_other_units_or_without_a_sensor_is_refused(tmp_path, mill):
    with pytest.raises(InputError, match=r"signals\.outlet\.range"):
        replay(tmp_path, "digester", mill | {"outlet": mill["outlet"] + 160})
    with pytest.raises(InputError, match="--column steam="):
        replay(tmp_path, "digester", {name: mill[name] for name in ("time", "outlet")})


@slow
@public
def test_the_hair_dryer_goes_from_its_log_to_a_pass_on_the_cortex_m4(tmp_path):
    columns = ("--input", 1, "--output", 2, "--sample-time", "80 ms")
    assert run_hil("identify", Path(PUBLIC, "hair-dryer.dat"), *columns, "--out", "model", cwd=tmp_path).returncode == 0
    assert read_result(tmp_path / "model")["metrics"]["identify.fit_pct"] >= 83.8
    assert hil.run(tmp_path / "model" / "rig.toml", target="stm32f4").passed


@public
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "spacing_s"),
    [("kamyr-digester.csv", ["lower-heatt-3"], ["y-kappa"], None), ("industrial-dryer.dat", "234", "567", 10)],
)
def test_the_poor_public_logs_are_called_poor(name, inputs, outputs, spacing_s):
    findings = fit_linear(Path(PUBLIC, name), Reading(sample_time_s=spacing_s), inputs, outputs, None, 50)
    assert findings.result.status == 1
