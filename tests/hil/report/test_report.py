"""The report of a run, and what the terminal shows of it."""

import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import hil
from hil.report.values import value_text
from hil.workflows import reporting
from tests.hil.loops import OWN
from tests.hil.report.pages import Page
from tests.support import read_result, run_hil

HOSTILE = '<script>alert("x")</script> */ ??/ $\\frac{$ [/red] \x1b[2J\x00 ]]> \n#error'

# The set point itself breaks the limit, so the time is known without a simulation.
LOW_SETPOINT = [{"id": "low", "always": "setpoint < 10"}]
CASES = {
    "small": {"description": "A small step."},
    "large": {"setpoint": [["90 s", 20]]},
    "late": {"set": {"loop.delay": "4 s"}},
}


def case_sections(report):
    _, *parts = re.split(r'<h2 class="case" id="case-(\w+)">', report.read_text("utf-8").partition("<script")[0])
    return dict(zip(parts[::2], parts[1::2], strict=True))


def test_text_from_a_rig_file_stays_text_everywhere(tmp_path):
    overrides = {
        "name": HOSTILE,
        "description": HOSTILE,
        "signals.valve.unit": "$\\frac{$ */",
        "require": [{"id": HOSTILE, "text": HOSTILE, "always": "temperature < 1"}],
        "fault": [{"kind": "bias", "signal": "temperature", "value": 1, "at": "5 min"}],
    }

    result = hil.run(OWN, target="host", out=tmp_path, overrides=overrides)

    assert result.verdict == "fail"
    assert result.metrics["firmware.mismatches"] == 0
    page = Page(result.report)
    # The data, BokehJS, the plots and the report's own.
    assert page.tags.count("script") == 4
    assert page.moment(HOSTILE)["timeline"]["violations"][0][0] == HOSTILE
    assert HOSTILE in page.texts
    test = ElementTree.parse(tmp_path / "junit.xml").find("testsuite/testcase")
    assert test.get("name").startswith(HOSTILE[:30])
    assert test[0].tag == "failure"
    assert json.loads((tmp_path / "result.json").read_text())["requirements"][0]["id"] == HOSTILE


def test_each_case_has_a_section_and_the_failed_one_is_plotted_first(tmp_path, monkeypatch):
    monkeypatch.setattr(reporting, "_PLOT_BUDGET", 1)

    result = hil.run(OWN, target="model", out=tmp_path, overrides={"cases": CASES, "require": LOW_SETPOINT})

    assert re.search(r'<div class="verdict fail">\s*<strong>FAIL</strong>', result.report.read_text("utf-8"))
    sections = case_sections(result.report)
    assert list(sections) == ["small", "large", "late"]
    assert "A small step." in sections["small"]
    assert "This case sets loop.delay = 4 s." in sections["late"]
    assert "first broken at 90 s" in sections["large"]
    assert "data-plot" in sections["large"]
    assert "data-plot" not in sections["small"]
    assert "--case small" in sections["small"]


def test_the_terminal_names_the_case_and_the_time_of_a_failure(tmp_path):
    rig = tmp_path / "heater.toml"
    cases = '[cases.small]\n[cases.skipped]\n[cases.large]\nsetpoint = [["90 s", 20]]\n'
    requirement = '[[require]]\nid = "low"\nalways = "setpoint < 10"\n'
    rig.write_text(OWN.read_text("utf-8").partition("[[require]]")[0] + requirement + cases)

    done = run_hil("run", rig, "--target", "model", "--case", "large", "--case", "small", "--out", ".", cwd=tmp_path)

    assert done.returncode == 1
    assert re.search(r"^small/low .* pass", done.stdout, re.MULTILINE)
    assert re.search(r"^- large/low: .*first broken at 90 s, with setpoint = 20", done.stdout, re.MULTILINE)
    assert list(read_result(tmp_path)["cases"]) == ["small", "large"]


def test_a_cascade_shows_each_loop_and_each_break_point_beside_the_model(tmp_path):
    page = Page(hil.run("cascade", target="model", out=tmp_path).report)

    assert "Trends of the loop outer" in page.texts
    assert "Trends of the loop inner" in page.texts
    for place in ("valve", "temperature", "flow"):
        assert f"Bode and Nyquist plots, broken at {place}" in page.texts
    assert page.texts.count("model, not measured") == 3


@pytest.mark.parametrize(
    ("value", "metric", "uncertainty", "text"),
    [
        (None, "margins.gain_db", None, "not measured"),
        (6.31849, "margins.gain_db", 0.01634, "6.318 ± 0.016"),
        (np.inf, "margins.gain_db", None, "unbounded"),
        (np.inf, "tracking.settling_s", None, "never"),
        (600.0, "tracking.settling_s", None, "600 (10 min)"),
        (123456.0, "firmware.flash_bytes", None, "123456"),
    ],
)
def test_a_value_is_written_for_people(value, metric, uncertainty, text):
    assert value_text(value, metric, uncertainty) == text
