"""`hil report` and `hil diff`, which read only the folders of runs."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import hil
from hil.cli.app import application
from hil.workflows.diff import compare_runs
from hil.workflows.reporting_stored import rebuild_report
from tests.formats.samples import stored_folder
from tests.hil.loops import OWN
from tests.hil.report.pages import Page, run_heater

PLANT = """
from pathlib import Path

Path(__file__).with_name("imported").touch()

class Lag:
    def __init__(self, sample_time_s):
        self.temperature = 0.0
    def read(self):
        return {"temperature": self.temperature}
    def step(self, valve):
        self.temperature += 0.05 * (valve - self.temperature)
"""


@pytest.fixture
def folder(heater, tmp_path):
    return shutil.copytree(heater.report.parent, tmp_path / "moved")


def edit_result(folder, edit):
    document = json.loads((folder / "result.json").read_text())
    edit(document)
    (folder / "result.json").write_text(json.dumps(document))


def test_a_rebuilt_report_is_the_one_that_the_run_wrote(heater, folder):
    (folder / "report.html").unlink()

    done = CliRunner().invoke(application(), ["report", str(folder)])

    assert done.exit_code == 1
    assert (folder / "report.html").read_bytes() == heater.report.read_bytes()


def test_rebuilding_runs_no_code_of_the_users(tmp_path):
    (tmp_path / "lag.py").write_text(PLANT)
    plant = {"model": "python", "source": f"{tmp_path}/lag.py:Lag", "input": "valve", "output": "temperature"}
    run_heater(tmp_path / "out", {"plant": plant, "cases": {"one": {}, "two": {}}})
    (tmp_path / "imported").unlink()

    result = rebuild_report(tmp_path / "out")

    assert not (tmp_path / "imported").exists()
    assert Page(result.report).row("two")[-1] == "fail"


def test_a_run_whose_device_never_started_is_rebuilt_as_no_verdict(tmp_path):
    hil.run(OWN, target=f"rtu:{tmp_path}/no-port", out=tmp_path)

    assert rebuild_report(tmp_path).verdict == "error"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: edit_result(folder, lambda result: result.update(verdict="pass")), "verdict is given as"),
        (lambda folder: (folder / "record.npz").unlink(), "record.npz: is missing"),
        (lambda folder: (folder / "record.npz").write_bytes(b"PK"), "record.npz: is damaged"),
        (lambda folder: (folder / "rig-as-run.toml").write_text("format = 2"), "was edited after the run"),
        (lambda folder: (folder / "result.json").unlink(), "has no result.json"),
    ],
)
def test_a_damaged_folder_is_refused_and_keeps_its_report(heater, folder, damage, message):
    damage(folder)

    with pytest.raises(hil.InputError, match=message):
        rebuild_report(folder)
    assert (folder / "report.html").read_bytes() == heater.report.read_bytes()


def test_a_diff_shows_the_setting_the_result_the_metric_and_the_trace_that_changed(folder, tmp_path):
    run_heater(tmp_path / "b", {"scenario.setpoint": [["90 s", 5], ["10 min", 9]]})

    done = CliRunner().invoke(application(), ["diff", str(folder), str(tmp_path / "b"), "--out", str(tmp_path)])

    page = Page(tmp_path / "diff.html")
    assert done.exit_code == 0
    assert "no verdict" in done.output
    assert page.row("scenario.setpoint")[2] == "[['90 s', 5], ['10 min', 9]]"
    assert page.row("wear")[2:] == ["20", "9", "fail → pass"]
    assert page.row("signal.setpoint.max")[1:] == ["20", "9", "-11 (-55%)"]
    assert page.row("setpoint")[1:] == ["-11", "600 s", "600 s"]
    (row,) = (plot["rows"][0] for plot in page.data["plots"] if plot["rows"][0]["label"] == "setpoint, K")
    assert page.curve(row, "A")[1].max() == 20
    assert page.curve(row, "B")[1].max() == 9


def test_a_run_does_not_differ_from_itself(folder):
    assert compare_runs(folder, folder).changes == []


def test_a_diff_says_what_it_could_not_compare(heater, folder):
    (folder / "trace.csv").unlink()

    assert "One of the runs has no trace, so no signal was compared." in compare_runs(heater.report.parent, folder).lead


def test_a_diff_reads_a_run_of_format_1(folder, tmp_path):
    lead = compare_runs(stored_folder("failure", tmp_path), folder).lead

    assert any(line.startswith("Not compared: the signals that only B has") for line in lead)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("result.json", "{", "is no JSON"),
        ("result.json", '{"verdict": "error"}', "holds no finished run"),
        ("result.json", '{"format": 9, "target": {}}', "format: is 9"),
        ("trace.csv", "time_s,valve\n0,1\n2", "is no trace"),
        ("trace.csv", "time_s,valve\n0,1\n2,1\n9,1", "does not rise evenly"),
    ],
)
def test_a_diff_refuses_a_damaged_file(heater, folder, name, text, message):
    (folder / name).write_text(text)

    with pytest.raises(hil.InputError, match=message):
        compare_runs(heater.report.parent, folder)
