import numpy as np
import pytest

import hil
from hil.core.errors import InputError
from hil.rigfile.document import parse_overrides
from hil.rigfile.load import load_rig
from hil.workflows.design import process_of
from hil.workflows.model_margins import model_loops
from plant_sim.linear import LinearPlant
from tests.firmware.mpc_oracle import replay
from tests.support import design_of, read_result, run_hil

RIG = "digester-kappa"
ERROR = "tracking.mean_abs_error"
SCENARIO_ONLY = {"require": [{"id": "kappa", "metric": ERROR, "max": 0.127}], "margins.max_ticks": 100}


def run(overrides, target="model", seed=0):
    return hil.run(RIG, target=target, seed=seed, overrides=SCENARIO_ONLY | overrides)


@pytest.mark.slow
def test_the_built_in_rig_passes_on_the_cortex_m4(tmp_path):
    assert run_hil("run", RIG, "--out", "out", cwd=tmp_path).returncode == 0
    metrics = read_result(tmp_path / "out")["metrics"]
    assert metrics["firmware.step_instructions"] <= 400_000
    designed = design_of(RIG)
    predicted = model_loops(designed)[""].figures
    assert metrics["margins.gain_db"] == pytest.approx(predicted["margins.gain_db"], abs=0.5)


@pytest.mark.slow
def test_it_fits_the_nrf51():
    result = run({"scenario.duration": "1 d"}, "nrf51")
    assert result.metrics["firmware.mismatches"] == 0
    assert result.metrics["firmware.ram_bytes"] < 16384


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"scenario.inputs.lignin.sine.period": "19 h"},
        {"scenario.inputs.lignin": {"noise": {"sigma": 1.4, "correlation": "3 h"}}},
    ],
    ids=["the paper's", "another period", "random"],
)
def test_the_error_is_within_the_papers_figure(overrides):
    assert run(overrides, seed=3).metrics[ERROR] <= 0.127


@pytest.mark.parametrize("key", ["feedforward", "nonlinear"])
def test_it_fails_without_feedforward_or_its_nonlinear_terms(key):
    result = run({f"controller.{key}": False})
    assert result.verdict == "fail"
    assert result.metrics[ERROR] > 0.25


@pytest.mark.parametrize(("rate", "alkali"), [(0.54, 119), (0.56, 121)])
def test_the_corners_where_both_errors_push_one_way_need_the_fast_start(rate, alkali):
    corner = {"plant.rate_multiplier": rate, "plant.white_alkali": alkali}

    assert run(corner).metrics[ERROR] <= 0.127
    assert run(corner | {"controller.fast_start": False}).metrics[ERROR] > 0.127


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "most"), [(0.451, 0.55), (0.649, 0.41)])
def test_kinetics_that_are_18_percent_off_cost_little(rate, most):
    assert run({"plant.rate_multiplier": rate}).metrics[ERROR] <= most


@pytest.mark.slow
def test_a_noisy_lignin_reading_is_filtered_by_its_period():
    noisy = {"signals.lignin.noise": 0.56}
    filtered = run(noisy, "host")

    assert filtered.metrics[ERROR] < 0.65 * run(noisy | {"controller.cycles": {}}).metrics[ERROR]


def test_the_target_solves_the_programme_while_the_limits_act():
    overrides = {"scenario.setpoint": {"noise": {"sigma": 14, "hold": "6 h"}}, "scenario.duration": "5 d"}
    overrides["scenario.inputs.lignin"] = {"noise": {"sigma": 3, "hold": "2 h"}}
    overrides["controller.fast_start"] = False
    result = run(overrides, "host")
    rig = load_rig(RIG)
    trace = result.trace
    process = process_of(rig.setup(""))
    steps = np.zeros((2, 300))
    for response, unit in zip(steps, np.eye(2), strict=True):
        model = LinearPlant(process.design_model)
        for tick in range(len(response)):
            model.step(unit)
            response[tick] = model.read()[0]
    lignin = trace["lignin_measured"] - 28
    heater = trace["lower_heater"] - 160
    inputs = np.column_stack([heater, np.polyval([*process.curvatures["lignin"][::-1], 1, 0], lignin)])
    readings = trace["kappa_measured"] - 83.36
    setpoints = trace["setpoint"] - 83.36
    best, limited = replay(steps, inputs, readings, setpoints, rig.schema.controller, (-10, 10))
    assert limited.mean() > 0.5
    assert np.abs(heater).max() == pytest.approx(10, abs=1e-4)
    assert np.abs(heater - best).max() < 0.01
    assert result.metrics["mpc.largest_move"] == 1
    assert result.metrics["firmware.mismatches"] == result.metrics["firmware.saturations"] == 0


@pytest.mark.slow
def test_wrong_kinetics_are_kept_from_the_design_and_leave_no_offset():
    wrong = {"plant.rate_multiplier": 0.55 * 0.82, "scenario.inputs": {}, "signals.kappa.noise": 0}
    tables = [[s.words.tolist() for s in design_of(RIG, o).kernel.having("table")] for o in ({}, wrong)]
    assert tables[0] == tables[1]
    kappa = run(wrong).trace["kappa"]
    assert kappa[0] > 90
    assert kappa[-1] == pytest.approx(83.36, abs=0.01)


@pytest.mark.slow
def test_another_measured_disturbance_is_fed_forward():
    wet = {"scenario.inputs": {"moisture": {"sine": {"amplitude": 2.5, "period": "16 h"}}}, "scenario.duration": "3 d"}
    blind, fed = (run(wet | {"controller.disturbances": names}) for names in (["lignin"], ["lignin", "moisture"]))
    assert "moisture_measured" not in blind.trace
    assert fed.metrics[ERROR] < 0.3 * blind.metrics[ERROR]


@pytest.mark.slow
def test_a_second_digester_is_identified_and_controlled():
    zones = [
        {"name": "cook", "cells": 16, "height": 32, "area": 15},
        {"name": "wash", "cells": 6, "height": 9, "area": 22},
    ]
    plant = {"model": "kappa", "wood": "hardwood", "zones": zones, "extraction_cell": 16}
    plant["heaters"] = [{"name": "lower_heater", "from_cell": 6, "to_cell": 4, "flow": 8}]
    overrides = {"plant": plant, "model": {}, "signals.upper_heater": None, "signals.wash_heater": None}
    overrides |= {"scenario.inputs": {}, "scenario.duration": "5 d", "signals.kappa.noise": 0}
    trace = run(overrides | {"signals.kappa.nominal": 85}).trace
    assert abs(trace["kappa"][0] - 85) > 2
    assert trace["wash_kappa"][-1] == pytest.approx(85, abs=0.05)


def test_the_compared_pid_keeps_its_peak_sensitivity_within_two():
    designed = design_of(RIG, parse_overrides(load_rig(RIG).schema.compare.case[3].set))
    assert 1.9 < model_loops(designed)[""].figures["margins.peak_sensitivity"] <= 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"plant.heaters.1.flow": -10}, "plant.heaters.1.flow: is -10, and a flow cannot be negative"),
        ({"plant.heaters.0.to_cell": 51}, "plant.heaters.0.to_cell: cell 51 is outside the vessel"),
        ({"model.extraction_cell": 0}, "model.extraction_cell: cell 0 is outside the vessel"),
        ({"plant.zones.2.area": 0}, "plant.zones.2.area: must be above 0"),
        ({"plant.kinetics.shares": [0.5, 0.6, 0.6, 0.2, 0.2]}, "plant.kinetics.shares: the first two"),
        ({"plant.compaction_max": 3, "plant.compaction_slope": 1}, "plant.compaction_max: .* no room"),
        ({"plant.actuator": "lower_heat"}, "plant.actuator: .* Did you mean lower_heater"),
        ({"plant.heaters.0.name": "lignin"}, "plant.heaters: the name lignin is used twice"),
        ({"model.heaters": []}, "model.heaters: must have the same names"),
        ({"model.rate_multiplier": 0}, "model: cannot be identified"),
        ({"signals.white_liquor.range": [-1, 2]}, "signals.white_liquor.range: at -1, .* cannot be negative"),
        ({"signals.wash_liquor": {"range": [-3, 3], "nominal": -1}}, "signals.wash_liquor.nominal: .* negative"),
        ({"signals.moisture.nominal": None}, "signals.moisture.nominal: is missing"),
        ({"signals.lower_heater.range": [162, 170]}, "signals.lower_heater.nominal: 160 lies outside"),
        ({"signals.lower_heater.range": [160, 170]}, "signals.lower_heater.range: must leave room"),
        ({"signals.kappa": {"range": [20, 60]}}, "signals.kappa.range: .* excludes the operating point"),
        ({"scenario.inputs.white_liquor": -1}, "during the run, its input white_liquor is -1"),
        ({"controller.cycles.lignin": "20 min"}, "controller.cycles.lignin: is 1.333 samples"),
        ({"controller.cycles.lignen": "12 h"}, "controller.cycles.lignen: .* Did you mean lignin"),
        ({"sample_time": "10 s"}, "sample_time: the MPC needs"),
    ],
)
def test_a_digester_that_cannot_work_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        run(overrides)
