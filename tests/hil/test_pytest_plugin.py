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
    return done, {(c.get("classname").split(".")[0], c.get("name")): not any(e.tag in bad for e in c) for c in cases}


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


def test_a_wrong_rig_file_is_a_collection_error(tmp_path):
    (tmp_path / "bad.rig.toml").write_text(OWN.read_text("utf-8") + "[loop]\ngian = 2\n")
    done, _ = run_pytest(tmp_path)
    assert (done.returncode, "Did you mean gain?" in done.stdout) == (2, True)


def test_it_loads_nothing_in_a_project_that_does_not_use_it(tmp_path):
    check = "import sys\ndef test_it(): assert 'hil.pytest_plugin' in sys.modules and 'numpy' not in sys.modules"
    (tmp_path / "test_other.py").write_text(check)
    assert list(run_pytest(tmp_path)[1].values()) == [True]
