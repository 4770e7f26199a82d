from dataclasses import replace

import pytest

import hil
from hil.core.errors import InputError
from hil.core.progress import Progress
from hil.core.record import Diagnostic
from hil.core.report_items import Table
from hil.report.comparison import comparison_items, comparison_lead
from hil.rigfile.load import load_rig
from hil.workflows.compare import exit_status, measure, plan_comparison, run_comparison
from tests.support import EXAMPLES, run_hil

OWN = EXAMPLES / "own-controller.toml"
ERROR = "tracking.mean_abs_error"
CONTENDERS = [{"name": "<b>PI</b>", "published": "0.1"}, {"name": "None", "set": ["controller={law='constant'}"]}]
SCENARIOS = [{"name": "Up"}, {"name": "Down", "set": ["scenario.setpoint=-2"]}]


def plan(target="model", overrides=None):
    comparison = {"compare": {"case": CONTENDERS, "scenario": SCENARIOS}}
    return plan_comparison(load_rig(OWN, comparison | (overrides or {})), target, seed=0)


def tables_of(runs):
    return {item.title: item for item in comparison_items(runs) if isinstance(item, Table)}


def test_every_design_runs_in_every_scenario():
    runs = run_comparison(plan(), Progress())

    errors = {(run.scenario, run.contender): run.result.metrics[ERROR] for run in runs}
    alone = hil.run(OWN, target="model", overrides={"require": [{"metric": ERROR, "max": 9}]})
    assert errors["Up", "<b>PI</b>"] == alone.metrics[ERROR]
    # With no control, the error is the set point: 5 for 19 minutes of 20, or 2 throughout.
    assert errors["Up", "None"] == pytest.approx(5 * 19 / 20)
    assert errors["Down", "None"] == pytest.approx(2)
    assert exit_status(runs) == 0
    assert "Published" in tables_of(runs)["Up"].header
    assert "Published" not in tables_of(runs)["Down"].header


def test_each_loop_of_each_case_gets_a_table():
    constant = ["loops.top.controller={law='constant'}", "loops.bottom.controller={law='constant'}"]
    overrides = {
        "compare.case": [{"name": "PI"}, {"name": "None", "set": constant}],
        "scenario": {"duration": "1 h"},
        "cases.lighter": {"inputs": {"top_setpoint": 1}, "require": [{"always": "top > 99"}]},
        "cases.heavier": {"inputs": {"bottom_setpoint": 3}},
    }

    runs = run_comparison(plan_comparison(load_rig("column", overrides), "model", seed=0), Progress())

    uncontrolled_errors = {title: table.rows[1][1] for title, table in tables_of(runs).items()}
    expected = {"lighter: top": "1", "lighter: bottom": "0", "heavier: top": "0", "heavier: bottom": "3"}
    assert uncontrolled_errors == expected
    assert exit_status(runs) == 0


def test_a_scenario_that_stirs_nothing_gives_no_figure():
    runs = run_comparison(plan(overrides={"compare.scenario": [], "scenario.setpoint": None}), Progress())

    assert exit_status(runs) == 3
    assert "nothing stirred the loop" in comparison_lead(runs, [])[-1]


def test_firmware_that_differs_from_its_reference_gets_no_figure():
    planned = plan("host", {"compare.scenario": []})
    first, second = run_comparison(planned, Progress())
    first.record.diagnostics[Diagnostic.MISMATCH][40] = 1

    runs = [replace(first, result=measure(planned[0].plan, first.record)), second]

    assert exit_status(runs) == 1
    assert "differs from the integer reference" in comparison_lead(runs, [])[-1]
    assert [row[1] for row in comparison_items(runs)[0].rows] == ["not measured", "4.75"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"compare.case": []}, "compare.case: is missing"),
        ({"compare.case.1.name": "<b>PI</b>"}, "compare.case.1.name: .* used twice"),
        ({"compare.case.1.set": ["loop.gian=2"]}, "loop.gian: unknown key.*\n.* case 'None', scenario 'Up'"),
    ],
)
def test_a_wrong_design_is_refused_before_anything_runs(overrides, message):
    with pytest.raises(InputError, match=message):
        plan(overrides=overrides)


@pytest.mark.slow
def test_the_papers_comparison_is_one_command_and_one_report(tmp_path):
    name = "compare.case.0.name=<b>Ours</b>"

    done = run_hil("compare", "digester-kappa", "--target", "host", "--out", "out", "--set", name, cwd=tmp_path)

    page = (tmp_path / "out" / "comparison.html").read_text("utf-8")
    assert done.returncode == 0
    assert page.count("<td>&lt;b&gt;Ours") == page.count("<td>PID with noise") == page.count("<img") == 3
