"""The pytest plugin, in a pytest of its own."""

import importlib.metadata
import subprocess
import sys
from xml.etree import ElementTree

from tests.hil.loops import OWN

SUITE = """
def test_it_tracks(hil):
    result = hil("good.rig.toml", overrides={"require.R3": None})
    assert abs(result.trace["temperature"][-1] - 5) < 0.01
    assert result.metrics["margins.gain_db"] > 10
"""


def run_pytest(folder, *arguments):
    command = [
        sys.executable,
        "-P",
        "-m",
        "pytest",
        "-p",
        "no:xdist",
        "--junitxml=out.xml",
        "--timeout=250",
        *arguments,
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    cases = ElementTree.parse(folder / "out.xml").iter("testcase")
    bad = ("failure", "error", "skipped")
    passed = {}
    for case in cases:
        holder = case.get("classname").replace(".rig.toml", "")
        passed[holder, case.get("name")] = not any(element.tag in bad for element in case)
    return done, passed


def test_each_requirement_is_a_test_on_each_target(tmp_path):
    assert importlib.metadata.entry_points(group="pytest11", name="hil")
    text = OWN.read_text("utf-8")
    (tmp_path / "good.rig.toml").write_text(text)
    (tmp_path / "slack.rig.toml").write_text(text + "[loop]\ndelay = '4 s'\n")
    (tmp_path / "test_suite.py").write_text(SUITE)
    done, passed = run_pytest(tmp_path, "--hil-target", "host", "--hil-target", "model")
    assert len(passed) == 14, done.stdout
    failed = {key for key, outcome in passed.items() if not outcome}
    assert failed == {("good", "R3[model]"), *(("slack", name) for name in ("R2[host]", "R2[model]", "R3[model]"))}
    assert "margins.phase_deg is 41" in done.stdout


CASES = """
[cases.small]
require = [{ id = "cool", always = "temperature < 8" }]

[cases.large]
setpoint = [["1 min", 20]]
require = [{ id = "cool", always = "temperature < 8" }]
"""


def write_rig_with_cases(folder):
    without_requirements = OWN.read_text("utf-8").partition("[[require]]")[0]
    shared = '[[require]]\nid = "open"\nalways = "valve < 100"\n'
    (folder / "heater.rig.toml").write_text(without_requirements + shared + CASES)


def test_each_case_has_its_own_tests_and_the_files_too(tmp_path):
    write_rig_with_cases(tmp_path)

    done, passed = run_pytest(tmp_path, "--hil-target", "model")

    assert passed == {
        ("heater.small", "open[model]"): True,
        ("heater.small", "cool[model]"): True,
        ("heater.large", "open[model]"): True,
        ("heater.large", "cool[model]"): False,
    }
    assert "first broken at" in done.stdout


def test_only_the_selected_case_is_run(tmp_path):
    write_rig_with_cases(tmp_path)

    done, _ = run_pytest(tmp_path, "heater.rig.toml::small", "--hil-target", "model", "--hil-out", "kept")

    assert done.returncode == 0
    assert [folder.name for folder in (tmp_path / "kept").iterdir()] == ["heater.rig.toml-small-model"]


def test_a_wrong_rig_file_is_a_collection_error(tmp_path):
    (tmp_path / "bad.rig.toml").write_text(OWN.read_text("utf-8") + "[loop]\ngian = 2\n")
    done, _ = run_pytest(tmp_path)
    assert done.returncode == 2
    assert "Did you mean gain?" in done.stdout


def test_it_loads_nothing_in_a_project_that_does_not_use_it(tmp_path):
    check = "import sys\ndef test_it(): assert 'hil.pytest_plugin' in sys.modules and 'numpy' not in sys.modules"
    (tmp_path / "test_other.py").write_text(check)
    assert list(run_pytest(tmp_path)[1].values()) == [True]
