"""What a report says of each requirement, and what it marks on its plots."""

import hashlib
import math
from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.analysis.margins.sensitivity import Margins
from hil.core.record import Diagnostic
from hil.core.report_items import Curve, Timeline, TrendRow, Trends
from hil.report.latency import latency_items
from hil.report.loop_charts import LoopResponse, loop_chart
from hil.report.page import page
from hil.report.plot_data import PlotData
from hil.storage.record_file import load_record
from tests.hil.loops import OWN
from tests.hil.report.pages import Page, decoded, run_heater, unpacked


@pytest.fixture(scope="module")
def report(heater):
    return Page(heater.report)


@pytest.mark.parametrize(
    "row",
    [
        ["roomy", "At all times", "setpoint <= 26 and not (setpoint < -30)", "never broken", "6 K to spare, at 10 min"],
        ["peak", "Highest value of setpoint", "at most 25 K", "20 K", "5 K to spare (20%)"],
        ["wear", "Total travel of setpoint", "at most 12 K", "20 K", "8 K beyond the limit (67%)"],
    ],
    ids=lambda row: row[0],
)
def test_a_requirement_is_in_plain_words_with_its_unit_and_how_close_it_came(report, row):
    assert report.row(row[0])[:5] == row


def test_a_response_says_how_long_it_took(report):
    assert report.row("switch")[4] == "60 s to spare: it took 4 min"
    assert report.moment("switch")["focus"]["deadlines"] == [["must hold by", 900], ["must last until", 860]]


def test_the_banner_says_what_failed_and_when(report):
    assert ": Total travel of setpoint: 20 K, and must be at most 12 K." in report.texts
    assert any("First broken at 600 s, with setpoint = 20" in text for text in report.texts)


@pytest.mark.parametrize(("requirement", "limit"), [("low", 10), ("peak", 25), ("wear", 12)])
def test_a_moment_has_its_time_and_its_limit(report, requirement, limit):
    moment = report.moment(requirement)

    assert moment["focus"]["time_s"] == 600
    assert set(report.curve(moment["rows"][0], "limit")[1]) == {limit}


def test_the_moment_of_an_overshoot_is_its_peak_and_the_limit_follows_the_step(heater, report):
    temperature = heater.trace["temperature"]
    overshoots = np.concatenate([(temperature[:300] - 5) / 5, (temperature[300:] - 20) / 15])
    moment = report.moment("overshoot")

    assert moment["focus"]["time_s"] == 2 * overshoots.argmax()
    assert {7.5, 27.5} <= set(report.curve(moment["rows"][0], "limit")[1])


def test_faults_switches_and_broken_requirements_are_on_the_timeline(report):
    timeline = report.moment("low")["timeline"]

    assert timeline["faults"] == [["temperature bias", 360, 420]]
    assert timeline["violations"] == [["low", 600]]
    assert ["manual = true", 840] in timeline["changes"]


def test_the_acceptance_record_names_the_rig_file_and_has_lines_to_sign(heater, report):
    as_run = (heater.report.parent / "rig-as-run.toml").read_bytes()

    assert report.row("SHA-256 of rig-as-run.toml")[1] == hashlib.sha256(as_run).hexdigest()
    assert report.row("Verdict")[1] == "FAIL, with 4 of 6 requirements met"
    assert "Approved by" in report.texts


def test_what_was_not_tested_has_nothing_to_spare(tmp_path):
    never = {"id": "never", "when": "setpoint > 40", "then": "manual"}

    report = Page(run_heater(tmp_path, {"require": [never]}).report)

    assert report.row("never")[3].startswith("not tested")
    assert report.row("never")[4:] == ["", "no verdict"]


def test_settling_rise_and_a_baseline_show_their_moments(heater, tmp_path):
    baseline = str(heater.report.parent / "trace.csv")
    requirements = [
        {"id": "settles", "metric": "tracking.settling_s", "max": 400},
        {"id": "rises", "metric": "tracking.rise_s", "max": 100},
        {"id": "same", "signal": "setpoint", "baseline": baseline, "tolerance": 16, "window": ["5 min", "20 min"]},
    ]

    result = hil.run(OWN, target="model", out=tmp_path, overrides={"require": requirements})

    report = Page(result.report)
    temperature = result.trace["temperature"]
    last_outside = np.flatnonzero(np.abs(temperature - 5) > 0.1)[-1]
    assert report.moment("settles")["focus"]["time_s"] == 2 * (last_outside + 1)
    assert report.moment("settles")["focus"]["deadlines"] == [["limit", 460]]
    assert report.moment("rises")["focus"]["time_s"] == 2 * np.argmax(temperature >= 4.5)
    assert report.row("same")[4] == "1 K to spare"


def test_margins_are_marked_at_the_crossovers_of_a_textbook_loop():
    # L = 4 / (s + 1)³ is −½ at √3 rad/s, and has unit gain where 1 + ω² = 4^(2/3).
    omega = np.linspace(0, 50, 50_001)
    crossover = math.sqrt(4 ** (2 / 3) - 1)
    phase_deg = -3 * math.degrees(math.atan(crossover))
    margins = Margins(6.02, 180 + phase_deg, 0.38, 3.0, 0.4)
    response = LoopResponse(omega, 1 / (1 + 4 / (1j * omega + 1) ** 3), margins, Margins(0.5, 2.0, 0, 0, 0))

    gain, phase, nyquist = loop_chart("", 0.01, response, None, [("gain_db", 8)]).panes

    band, mark = (line for line in gain.lines if line.style == "gain")
    assert mark.label == "gain margin 6.02 ± 0.5 dB, at 1.73 rad/s"
    assert mark.y == pytest.approx([-6.02, 0], abs=0.01)
    assert band.y == pytest.approx([-6.52, -5.52], abs=0.01)
    band, mark = (line for line in phase.lines if line.style == "phase")
    assert mark.x == pytest.approx([crossover] * 2, rel=1e-3)
    assert band.y == pytest.approx([phase_deg - 2, phase_deg + 2], abs=0.01)
    assert [line.x[0] for line in nyquist.lines if line.style == "gain"][1] == pytest.approx(-0.5, abs=1e-3)
    assert list(gain.lines[-1].y) == [-8, -8]


def stored(values, points=1000):
    plots = PlotData(points)
    plots.add(Trends("", "", (TrendRow("", (Curve("", values),)),)))
    return plots.document()["series"][0]


@pytest.mark.parametrize("spike", [9.0, -9.0, math.nan])
def test_thinning_keeps_a_spike_of_one_tick_at_its_own_time(spike):
    values = np.random.default_rng(0).uniform(-1, 1, 200_000)
    values[123_457] = spike

    ticks, kept = decoded(stored(values))

    assert len(ticks) < 1100
    assert kept[ticks == 123_457] == pytest.approx([spike], nan_ok=True)


def test_a_long_step_is_stored_exactly():
    series = stored(np.repeat([1.0, 3.0], 500_000))

    assert not series["is_thinned"]
    assert list(decoded(series)[0]) == [0, 499_999, 500_000, 999_999]


def test_a_small_ripple_on_a_large_value_is_not_rounded_away():
    assert unpacked(stored(np.array([1e9, 1e9 + 0.001]))["values"]) - 1e9 == pytest.approx([0, 0.001], abs=1e-6)


def test_a_million_ticks_of_noise_make_a_page_under_5_mb():
    noise = np.random.default_rng(0).standard_normal(1_000_010)
    rows = tuple(TrendRow("", (Curve("", noise[start : start + 1_000_000]),)) for start in range(6))

    assert len(page("", [], [Trends("", "", rows, Timeline(1.0))]).encode()) < 5_000_000


def test_a_page_with_no_plot_has_no_script():
    assert "<script" not in page("Tables", ["Only text."], [])


def test_the_latency_budget_splits_the_slowest_exchange_by_the_boards_clock(heater):
    record = load_record(heater.report.parent / "record.npz")
    diagnostics = {
        Diagnostic.LATENCY_S: np.array([0.002, math.nan, 0.006]),
        Diagnostic.STEP_CYCLES: np.array([0.0, 0.0, 100_000.0]),
    }
    board = replace(record.device, has_board_time=True, clock_hz=100_000_000)
    record = replace(record, device=board, diagnostics=diagnostics, deadline_s=0.01)

    budget, _ = latency_items(record, replace(heater, metrics={"latency.max_ms": 6.0, "latency.p50_ms": 6.0}))

    assert {share.name: share.amount for share in budget.shares} == {"Wire": "5 ms", "Step": "1 ms", "Slack": "4 ms"}
    assert "board time" in budget.caption


def test_an_unstable_loop_shows_the_test_that_found_it(tmp_path):
    # Nothing stirs the loop in its scenario, and its gain is past the margin.
    overrides = {"loop.gain": 8, "scenario.setpoint": 0, "require": [{"id": "any", "always": "setpoint < 1"}]}

    result = hil.run(OWN, target="model", out=tmp_path, overrides=overrides)

    report = Page(result.report)
    assert "unstable" in result.problems[0]
    assert "The stability test" in report.texts
    longest = max(report.data["plots"], key=lambda plot: plot.get("end_s", 0))
    ticks, temperature = report.curve(longest["rows"][0], "true")
    assert not temperature[ticks < 600].any()
    assert np.ptp(temperature) > 1
