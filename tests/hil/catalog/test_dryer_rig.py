"""The dryer's filter as a kernel, and the built-in rig."""

import re

import numpy as np
import pytest

import hil
from benchmarks.dryer import Bench
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import FloatEvaluator, IntegerEvaluator
from firmware.runtime.registers import identity
from hil.catalog.dryer.model_kernel import UNIT_K, ZERO_K, Stepper
from hil.catalog.dryer.model_tables import drying_model
from hil.core.errors import InputError
from plant_sim.dryer.cubature import train
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.simulation import Chip
from tests.support import design_of, read_result, run_hil

PAPER = {"signals.surface.noise": 0, "estimator.heat_transfer_deviation": 0, "estimator.mass_transfer_deviation": 0}
NRMSE = "estimation.moisture.nrmse"


def run(overrides=None, target="model"):
    return hil.run("dryer", target=target, overrides=overrides)


def failed(result):
    return {check.id for check in result.requirements if check.verdict == "fail"}


@pytest.fixture(scope="module")
def step():
    """One step of the firmware's model, in floating point: (new state, transition matrix)."""
    chip = Parameters()
    air_range = (353.15, 393.15)
    model = drying_model(chip, train(chip, (0.3, 1.1), air_range), 1.1, air_range)
    k = KernelBuilder("step")
    state = k.scratch("state", (13,), 1.6)
    for position in range(13):
        k.assign(state[position], k.input(f"z{position}", 1.6))
    _, transition = Stepper(k, model, 5.0).advance(state, k.input("air", 1.0))
    k.output("moisture", state[0])
    evaluator = FloatEvaluator(k.build())

    def take(z, air_k):
        evaluator.run([*z, (air_k - ZERO_K) / UNIT_K])
        return evaluator.read(state.variable), evaluator.read(transition.variable).reshape(11, 13)

    take.reading = lambda z: ZERO_K + UNIT_K * model.sensor @ z[6:11]
    return take


def start(moisture):
    return np.array([moisture, 0, 0, 0, 0, 0, (298.15 - ZERO_K) / UNIT_K, 0, 0, 0, 0, 1, 1])


def test_the_firmwares_model_follows_the_truth_uncorrected(step):
    plant = Chip(Parameters(initial_moisture=0.7), 5.0)
    z = start(0.7)
    for air in np.repeat([365.0, 385.0, 360.0], 70):
        plant.step([air])
        z, _ = step(z, air)
        assert step.reading(z) == pytest.approx(plant.read()[0], abs=1.5)
        assert z[0] == pytest.approx(plant.read()[1], abs=0.005)


@pytest.mark.parametrize("steps", [10, 60, 120])
def test_the_transition_matrix_is_the_steps_derivative(step, steps):
    z = start(0.8)
    for _ in range(steps):
        z, _ = step(z, 373.15)
    nudged = [step(z + nudge, 373.15)[0] - step(z - nudge, 373.15)[0] for nudge in 1e-6 * np.eye(13)]
    differences = np.array(nudged).T[:11] / 2e-6
    gaps = np.linalg.norm(step(z, 373.15)[1] - differences, axis=0)
    assert np.all(gaps < 0.1 * np.linalg.norm(differences - np.eye(11, 13), axis=0) + 1e-3)


def test_the_built_in_rig_passes_in_integers_and_stays_near_floating_point():
    result = run(target="host")
    assert result.verdict == "pass", result.problems
    assert result.metrics["firmware.mismatches"] == 0
    assert result.trace["moisture_estimate"] == pytest.approx(run().trace["moisture_estimate"], abs=0.003)


@pytest.mark.parametrize(("guess", "paper"), [(1.0, 0.035), (0.6, 0.0325), (0.8, 0.024)])
def test_in_the_papers_setting_it_beats_the_papers_error(guess, paper):
    result = run(PAPER | {"estimator.first_guess": guess})
    assert result.trace["moisture_estimate"][0] == pytest.approx(guess)
    assert result.metrics[NRMSE] < paper
    assert result.metrics["drying.lost_ticks"] == 0


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_a_wrong_heat_transfer_is_found(share):
    result = run({"plant.heat_transfer": 45 * share})
    assert result.metrics[NRMSE] <= 0.065
    found = result.trace["heat_transfer_factor"] / result.trace["mass_transfer_factor"]
    assert found[60] == pytest.approx(share, abs=0.02)


def test_the_firmware_is_told_nothing_of_the_plant():
    def made(overrides):
        return identity(design_of("dryer", overrides).kernel)

    plain = made({})
    assert made({"plant.heat_transfer": 30.0, "plant.initial_moisture": 0.4, "plant.length": 0.02}) == plain
    assert made({"model.heat_transfer": 44.0}) != plain


def test_a_filter_with_no_correction_fails():
    result = run({"estimator.correction": False, "plant.initial_moisture": 1.0})

    assert {"estimate", "settled", "consistent"} <= failed(result)


def test_a_plant_far_from_the_model_fails():
    assert {"estimate", "inside", "honest", "tracked"} <= failed(run({"plant.initial_moisture": 2.0}))
    assert {"not-early", "tracked"} <= failed(run({"plant.heat_transfer": 500.0}))


@pytest.mark.parametrize(("moisture", "heat_transfer"), [(0.5, 40.5), (1.0, 49.5)])
def test_it_passes_in_the_far_corners_of_its_box(moisture, heat_transfer):
    result = run({"plant.initial_moisture": moisture, "plant.heat_transfer": heat_transfer}, "host")

    assert result.verdict == "pass", result.problems


def test_the_margin_keeps_a_very_wet_chip_from_being_called_dry_early():
    wet = {"plant.initial_moisture": 1.1, "plant.mass_transfer": 0.0495, "scenario.inputs.air": 385}

    assert run(wet | {"estimator.dry_margin": 0}).metrics["drying.false_dry_ticks"] > 0
    assert run(wet).metrics["drying.false_dry_ticks"] == 0


@pytest.mark.parametrize(("moisture_range", "true"), [([0.75, 0.85], 0.8), ([0.1, 1.7], 1.4)])
def test_the_bank_grows_and_shrinks_with_the_range(moisture_range, true):
    result = run({"model.moisture_range": moisture_range, "plant.initial_moisture": true})
    assert result.metrics["drying.lost_ticks"] == 0
    assert result.metrics[NRMSE] <= 0.05


@pytest.mark.parametrize(("at_s", "noise", "within_s"), [(100, 0.2, 25), (1000, 0.2, 25), (400, 0.0, 60)])
def test_a_stuck_sensor_raises_lost_and_withdraws_dry(at_s, noise, within_s):
    fault = {"kind": "stuck", "signal": "surface", "at": f"{at_s} s"}
    result = run({"fault": [fault], "signals.surface.noise": noise})
    lost = result.trace["lost"] > 0
    time_s = result.trace["time_s"]
    assert not lost[time_s < at_s].any()
    assert lost[time_s >= at_s + within_s].all()
    assert not result.trace["dry"][lost].any()
    assert {"tracked", "not-late"} <= failed(result)


def test_it_coasts_through_a_broken_wire_and_shrugs_off_a_spike():
    gap = {"kind": "absent", "signal": "surface", "at": "300 s", "duration": "100 s"}
    result = run({"fault": [gap, {"kind": "spike", "signal": "surface", "at": "450 s", "value": 30.0}]})
    assert np.flatnonzero(result.trace["lost"]).tolist() == list(range(60, 80))
    assert result.metrics[NRMSE] < 0.05


def test_a_long_sample_is_taken_in_several_steps():
    result = run({"sample_time": "20 s"})
    assert result.metrics["drying.lost_ticks"] == 0
    assert result.trace["moisture_estimate"][20:] == pytest.approx(result.trace["moisture"][20:], abs=0.02)


def test_nonsense_readings_raise_lost():
    kernel = design_of("dryer").kernel
    random = np.random.default_rng(0)
    inputs = np.column_stack([np.zeros(60), random.uniform(273, 423, (60, 2))])
    words, _ = IntegerEvaluator(kernel).run(np.round(inputs / [port.resolution for port in kernel.inputs]))
    flags = dict(zip((port.name for port in kernel.outputs), words[15:].T, strict=True))
    assert flags["lost"].all()
    assert not flags["dry"].any()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("plant.heat_transfer", -1.0),
        ("plant.initial_moisture", -0.1),
        ("plant.visible_cells", 101),
        ("model.dry_density", 0.0),
        ("model.initial_moisture", 0.8),
        ("model.air_range", [80.0, 120.0]),
        ("estimator.first_guess", 5.0),
        ("signals.air.range", [0.0, 400.0]),
        ("signals.surface.noise", 20.0),
        ("sample_time", "70 s"),
    ],
)
def test_a_senseless_value_is_refused_by_name(key, value):
    with pytest.raises(InputError, match=re.escape(f"dryer: {key}: ")):
        run({key: value})


def test_the_cache_is_keyed_by_the_model_and_survives_being_cut_short(tmp_path, monkeypatch):
    monkeypatch.setenv("HIL_CACHE", str(tmp_path))
    made = identity(design_of("dryer").kernel)
    (entry,) = (tmp_path / "dryer").iterdir()
    whole = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: whole // 2])
    assert identity(design_of("dryer").kernel) == made
    assert entry.stat().st_size == whole
    design_of("dryer", {"model.air_range": [350.0, 390.0]})
    assert len(list(entry.parent.iterdir())) == 2


@pytest.mark.slow
def test_at_most_two_of_a_hundred_random_chips_are_lost():
    bench = Bench()
    trials = [bench.random_trial(seed) for seed in range(100)]
    assert sum(trial.lost for trial in trials) <= 2
    assert sum(trial.saturations for trial in trials) == 0


@pytest.mark.slow
def test_it_fits_the_nrf51_and_the_cortex_m4s_budget(tmp_path):
    assert run_hil("run", "dryer", "--out", "m4", cwd=tmp_path).returncode == 0
    assert read_result(tmp_path / "m4")["metrics"]["firmware.step_instructions"] <= 600_000
    assert "Moisture through the chip" in (tmp_path / "m4" / "report.html").read_text("utf-8")
    small = run(target="nrf51")
    assert small.verdict == "pass", small.problems
    assert small.metrics["firmware.flash_bytes"] <= 64 * 1024
    assert small.metrics["firmware.ram_bytes"] <= 12 * 1024


@pytest.mark.slow
def test_design_draws_the_papers_study(tmp_path):
    done = run_hil("design", "dryer", "--out", "design", cwd=tmp_path)
    assert done.returncode == 0
    assert "0.93" in done.stdout
    page = (tmp_path / "design" / "design.html").read_text("utf-8")
    assert "Good sensor positions" in page
    assert "Observability against model order" in page
