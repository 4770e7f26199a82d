"""FMUs as plants. The heater is 1.5 / ((40 s + 1)(10 s + 1)), so each expected value has a closed form."""

import hashlib
import json
import tomllib
import zipfile
from contextlib import closing

import control
import numpy as np
import pytest
from scipy.optimize import brentq

import hil
from benchmarks._heater import heater_members, write_fmu
from hil.cli.commands.catalogue import init
from hil.core.errors import InputError
from plant_sim.fmu import Interface
from plant_sim.fmu.archive import Archive
from plant_sim.fmu.simulation import FmuModel, FmuPlant

RIG = """
format = 2
name = "heater"
sample_time = "2 s"
plant = { model = "fmu", source = "heater.fmu", input = ["valve"], output = ["temperature"] }
signals = { valve = { range = [-100, 100] }, temperature = { range = [-50, 50] } }
controller = { law = "transfer-function", num = [96, 2.4], den = [40, 0] }
scenario = { duration = "6 min", setpoint = [["0 s", 0], ["10 s", 5]] }
require = [{ metric = "margins.gain_db", min = 3 }]
"""
CO_SIMULATION = {"plant.interface": "co-simulation"}


def step_response(time_s):
    return 1.5 * (1 - (40 * np.exp(-time_s / 40) - 10 * np.exp(-time_s / 10)) / 30)


@pytest.fixture
def fmu(tmp_path):
    return write_fmu(tmp_path / "heater.fmu", heater_members(2))


@pytest.fixture
def run(fmu, tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text(RIG)
    return lambda overrides=None, **options: hil.run(rig, target="model", overrides=overrides, **options)


def start(fmu, interface, substeps=1, **start_values):
    outputs = {"temperature": "temperature", "tripped": "tripped", "trip_time": "trip.time"}
    model = FmuModel(
        archive=Archive(fmu), interface=interface, inputs={"u": "valve"}, outputs=outputs, start_values=start_values
    )
    return closing(FmuPlant(model, 2.0, substeps))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("interface", "error"), [(Interface.MODEL_EXCHANGE, 1e-6), (Interface.CO_SIMULATION, 1e-3)])
def test_a_step_response_and_the_time_of_a_trip_are_the_closed_forms(fmu, version, interface, error):
    write_fmu(fmu, heater_members(version))
    temperatures = []

    with start(fmu, interface, substeps=100, trip_level=1.0) as plant:
        for _ in range(50):
            temperatures.append(plant.read()[0])
            plant.step([1.0])
        _, tripped, trip_time_s = plant.read()

    np.testing.assert_allclose(temperatures, step_response(2.0 * np.arange(50)), atol=error)
    assert tripped == 1
    assert trip_time_s == pytest.approx(brentq(lambda t: step_response(t) - 1, 0, 100), rel=error)


def test_two_instances_share_no_state(fmu):
    with start(fmu, Interface.CO_SIMULATION, 2) as driven, start(fmu, Interface.CO_SIMULATION) as idle:
        driven.step([1.0])
        idle.step([0.0])

        assert driven.read()[0] > 0
        assert idle.read()[0] == 0


@pytest.mark.parametrize("interface", ["co-simulation", pytest.param("model-exchange", marks=pytest.mark.slow)])
def test_margins_are_those_of_the_closed_form_with_the_parameters_that_were_set(run, interface):
    plant = control.c2d(control.tf(2, np.polymul([30, 1], [10, 1])), 2)
    controller = control.c2d(control.tf([96, 2.4], [40, 0]), 2, "tustin")
    gain, phase_deg, *_ = control.stability_margins(plant * controller, method="frd")

    result = run({"plant.interface": interface, "plant.parameters.gain": 2, "plant.parameters.tank.lag": 30})

    assert result.metrics["margins.gain_db"] == pytest.approx(20 * np.log10(gain), abs=0.3)
    assert result.metrics["margins.phase_deg"] == pytest.approx(phase_deg, abs=0.5)


@pytest.mark.parametrize("interface", Interface)
def test_a_solver_failure_is_an_error_that_keeps_the_trace_and_the_fmus_hash(run, fmu, tmp_path, interface):
    out = tmp_path / "out"

    result = run({"plant.interface": interface.value, "plant.parameters.fail_time": 101}, out=out)

    assert result.verdict == "error"
    assert "heater.fmu failed in the step from" in result.problems[0]
    assert "the tank ran dry" in result.problems[0]
    assert len((out / "trace.csv").read_text().splitlines()) >= 50
    facts = json.loads(zipfile.ZipFile(out / "build.zip").read("build.json"))
    assert facts["images"]["plant/heater.fmu"] == hashlib.sha256(fmu.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"plant.source": "other.fmu"}, "plant.source: there is no file"),
        ({"plant.variables.valve": "valv"}, "has no input valv. Did you mean valve"),
        ({"plant.variables.valve": "gain"}, "has no input gain"),
        ({"plant.variables.temperature": "tank.temp"}, "Did you mean tank.temperature"),
        ({"plant.parameters.gian": 2}, "no such parameter. Did you mean gain"),
        ({"plant.parameters.trip.time": 2}, "cannot be set"),
        ({"plant.parameters.gain": "high"}, "cannot be 'high'"),
        ({"plant.parameters.tank.lag": -1}, "outside the model's limits"),
        ({"plant.parameters.sensor_lag": 9.7e-4, **CO_SIMULATION}, "still changes with 1024 communication steps"),
    ],
)
def test_a_rig_that_does_not_fit_its_fmu_is_refused(run, overrides, cause):
    with pytest.raises(InputError, match=cause):
        run(overrides)


def for_another_system(members):
    return {name.replace("binaries/", "binaries/other-"): content for name, content in members.items()}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (for_another_system, "no binary for this computer.* binaries for: other-"),
        (lambda members: members | {"../escaped": b""}, "leads outside the archive"),
        (lambda members: members | {"modelDescription.xml": b"<cut"}, "is damaged"),
        (lambda members: {name: b"x" if "binaries" in name else members[name] for name in members}, "cannot be loaded"),
        (lambda _: heater_members(2, crashes=True), "crashes"),
    ],
)
def test_a_bad_archive_is_refused(run, fmu, change, cause):
    write_fmu(fmu, change(heater_members(2)))

    with pytest.raises(InputError, match=cause):
        run()


def test_an_archive_that_was_cut_short_is_refused(run, fmu):
    fmu.write_bytes(fmu.read_bytes()[:2000])

    with pytest.raises(InputError, match="is damaged"):
        run()


def test_init_writes_a_rig_with_the_signals_and_units_that_runs(fmu, tmp_path):
    rig = tmp_path / "first.toml"

    init(str(rig), fmu=fmu)

    written = tomllib.loads(rig.read_text())
    assert written["signals"]["valve"] == {"unit": "%", "range": [-100, 100], "nominal": 0}
    assert written["signals"]["temperature"]["unit"] == "K"
    assert written["plant"]["variables"] == {"trip_time": "trip.time"}
    assert hil.run(rig, target="model", overrides={**CO_SIMULATION, "plant.substeps": 1}).verdict == "pass"
