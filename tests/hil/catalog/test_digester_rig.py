"""The built-in digester, as its users run it."""

import csv
import re
import signal
import subprocess
import time
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest

import hil
from firmware.runtime.sources import chips
from hil.workflows.model_margins import model_loops
from targets.runners import find_runner
from targets.system.toolchain import compile_c, cortex_m_flags
from tests.hil.loops import OWN
from tests.support import HIL, design_of, read_result, run_hil

SHAPE_36 = {"controller.shape.num": [0.00066], "controller.shape.den": [1, 1.12, 0.022, 0]}
NAMES = ["margins.gain_db", "margins.phase_deg", "margins.delay_s", "margins.peak_sensitivity", "margins.disk"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    for name in ("firmware", "targets"):
        (folder / name).mkdir()
        (folder / name / "__init__.py").write_text("raise SystemExit('the user\\'s own package')")
    return run_hil("run", "digester", cwd=folder, from_scratch=True), folder / "hil-out" / "digester"


def test_it_passes_on_the_emulated_cortex_m4_and_leaves_its_files(demo):
    done, out = demo
    assert done.returncode == 0, done.stdout + done.stderr
    assert "PASS  Report: hil-out/digester/report.html" in done.stdout
    metrics = read_result(out)["metrics"]
    assert metrics["margins.gain_db"] == pytest.approx(6.32, abs=0.3)
    assert metrics["margins.phase_deg"] == pytest.approx(58.7, abs=2)
    assert metrics["margins.delay_s"] == pytest.approx(40.8 * 60, rel=0.05)
    assert metrics["firmware.flash_bytes"] <= 16384
    assert metrics["firmware.ram_bytes"] <= 4096

    suite = ElementTree.parse(out / "junit.xml").find("testsuite")
    assert int(suite.get("tests")) >= 8
    assert suite.get("failures") == "0"
    assert suite.get("errors") == "0"
    with open(out / "trace.csv") as file:
        first = next(csv.DictReader(file))
    assert {"time_s", "steam", "outlet", "outlet_measured", "c6", "c6_estimate", "setpoint"} <= set(first)
    assert float(first["c6_estimate"]) - float(first["c6"]) > 3
    report = (out / "report.html").read_text("utf-8")
    assert "Not a physical board" in report
    assert "Latency is in board time" in report
    assert 'src="http' not in report


@pytest.mark.parametrize(
    ("overrides", "gamma", "expected"),
    [
        ({}, "2.824", [6.32, 58.7, 40.8 * 60, 1.94, 0.691]),
        (SHAPE_36, "2.885", [6.11, 55.1, 92.9 * 60, 2.01, 0.658]),
        ({"model.N": 3}, "2.749", [6.47, 59.0, 38.2 * 60, 1.91, 0.704]),
    ],
)
def test_the_design_matches_the_reference_values(overrides, gamma, expected):
    designed = design_of("digester", overrides)
    figures = model_loops(designed)[""].figures
    assert [figures[name] for name in NAMES] == pytest.approx(expected, rel=0.01)
    assert ("γmin", gamma) in designed.design_items()[0].rows
    assert designed.laws["controller"].linear.system.nstates <= 6


def test_without_noise_the_margins_are_the_analytic_ones_and_more_gain_costs_its_decibels():
    clean = {"signals.outlet.noise": 0, "signals.outlet.resolution": 0, "estimator.sensor_noise": 0.05}
    nominal, hot = (hil.run("digester", target="host", overrides=clean | {"loop.gain": gain}) for gain in (1, 1.3))
    assert [nominal.metrics[name] for name in NAMES] == pytest.approx([6.32, 58.7, 2448, 1.94, 0.691], rel=0.005)
    assert nominal.metrics[NAMES[0]] - hot.metrics[NAMES[0]] == pytest.approx(20 * np.log10(1.3), abs=0.03)
    assert nominal.status == 0
    assert hot.status == 1


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"loop.gain": 2.3}, "the loop is unstable"),
        ({"loop.delay": "50 min"}, "the loop is unstable"),
        ({"estimator.correction": False}, "estimation.c6.rms"),
        ({"target.deadline": "1 us"}, "latency.missed_deadlines"),
        ({"uncertainty.num": [0.07, 0.14, 0.023, 0.00028]}, "margins.robust_stability"),
    ],
)
def test_the_rig_can_fail_and_names_what_broke(overrides, cause):
    result = hil.run("digester", target="host", overrides=overrides)
    assert result.status == 1
    assert cause in " ".join(result.problems)


def test_noise_that_cancels_a_line_of_the_multisine_does_not_fail_a_sound_loop():
    plant = {"plant.vf": 0.016951987, "plant.df": 0.0713121, "plant.vc": 0.000280895, "plant.dc": 0.2039113}
    result = hil.run("digester", target="host", seed=2893229016, overrides=plant)
    assert result.metrics["margins.robust_stability"] == pytest.approx(0.95, abs=0.01)


def test_one_coefficient_changed_in_the_image_fails(tmp_path):
    lagged = {"controller.den": [400, 130, 40, 0]}
    kind = find_runner("stm32f4")
    build = kind.build(design_of(OWN, lagged).kernel)
    sources = {name: data.decode() for name, data in build.files.items() if name.endswith((".c", ".h", ".ld"))}
    coefficient = re.search(r"k_controller_next_from_controller\[\d+\] = \{\s*(-?\d+)", sources["law.c"])[1]
    sources["law.c"] = sources["law.c"].replace(coefficient, str(int(coefficient) + 4096), 1)
    (tmp_path / "changed.elf").write_bytes(compile_c(sources, cortex_m_flags(chips()["stm32f4"].cpu)))
    harmless = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 100}]
    result = hil.run(OWN, overrides=lagged | {"target.image": str(tmp_path / "changed.elf"), "require": harmless})
    assert result.status == 1
    assert "differs from the integer reference" in result.problems[0]


def test_the_model_target_cannot_pass_what_only_firmware_can_show():
    result = hil.run("digester", target="model")
    assert result.status == 3
    assert {"exact", "headroom", "deadline"} <= {check.id for check in result.requirements if check.verdict == "error"}


def test_ctrl_c_leaves_no_process_and_keeps_the_trace(tmp_path):
    (tmp_path / "result.json").write_text('{"verdict": "pass"}')
    command = [*HIL, "run", "digester", "--out", ".", "--set", "scenario.duration=1000 d"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        trace = tmp_path / "trace.csv"
        while process.poll() is None and not (trace.exists() and trace.stat().st_size > 20_000):
            time.sleep(0.05)
        assert read_result(tmp_path)["verdict"] == "error"
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 3
    assert children == []
    assert "interrupted" in read_result(tmp_path)["problems"][0]
    assert (np.diff(np.loadtxt(trace, delimiter=",", skiprows=1)[:, 0]) == 60).all()
    assert (tmp_path / "result.json.previous").read_text() == '{"verdict": "pass"}'


@pytest.mark.parametrize(
    ("entry", "status", "cause"), [(b"\xfe\xe7", 3, "did not answer"), (b"\xff\xde", 1, "hard fault in reset")]
)
def test_a_silent_image_is_an_error_and_one_that_crashes_fails(entry, status, cause, tmp_path):
    files = find_runner("stm32f4").build(design_of(OWN).kernel).files
    elf = bytearray(files["firmware.elf"])
    flash = files["firmware.bin"]
    at = elf.index(flash[:64]) + (int.from_bytes(flash[4:7], "little") & ~1)
    elf[at : at + 2] = entry
    (tmp_path / "bad.elf").write_bytes(elf)
    result = hil.run(OWN, overrides={"target.image": str(tmp_path / "bad.elf"), "target.boot": "0.5 s"})
    assert result.status == status
    assert cause in result.problems[0]
