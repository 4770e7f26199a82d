from dataclasses import replace

import pytest

import hil
from hil.analysis.verdict import judge
from hil.core.errors import InputError
from hil.core.progress import Progress
from hil.core.record import MISMATCH
from hil.report.comparison import comparison_exhibits
from hil.rigfile.load import load_rig
from hil.workflows.compare import ERROR, plan_comparison, problems, run_comparison, status
from tests.hil.loops import OWN
from tests.support import run_hil

CASES = [{"name": "<b>PI</b>", "published": "0.1"}, {"name": "None", "set": ["controller={law='constant'}"]}]
SCENARIOS = [{"name": "Up"}, {"name": "Down", "set": ["scenario.setpoint=-2"]}]


def planned(target="model", **overrides):
    return plan_comparison(load_rig(OWN, {"compare": {"case": CASES, "scenario": SCENARIOS}} | overrides), target, 0)


def test_every_case_runs_in_every_scenario():
    outcomes = run_comparison(planned(), Progress())
    errors = [outcome.result.metrics[ERROR] for outcome in outcomes]
    alone = hil.run(OWN, target="model", overrides={"require": [{"id": "e", "metric": ERROR, "max": 9}]})
    assert errors[0] == alone.metrics[ERROR]
    assert errors[1::2] == pytest.approx([5 * 19 / 20, 2])
    assert status(outcomes) == 0
    up, _, down, _ = comparison_exhibits(outcomes)
    assert "Published" in up.header
    assert "Published" not in down.header


def test_firmware_that_differs_from_its_reference_gets_no_figure():
    outcomes = run_comparison(planned("host", **{"compare.scenario": []}), Progress())
    first = outcomes[0]
    first.record.columns[MISMATCH][40] = 1
    outcomes[0] = replace(first, result=judge(first.entry.plan.rig, first.record))
    assert status(outcomes) == 1
    assert "differs from the integer reference" in problems(outcomes)[0]
    assert [row[1] for row in comparison_exhibits(outcomes)[0].rows] == ["not measured", "4.75"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"compare.case": []}, "compare.case: is missing"),
        ({"compare.case.1.name": "<b>PI</b>"}, "compare.case.1.name: .* used twice"),
        ({"compare.case.1.set": ["loop.gian=2"]}, "loop.gian: unknown key.*\n.* case 'None', scenario 'Up'"),
    ],
)
def test_a_wrong_case_is_refused_before_anything_runs(overrides, message):
    with pytest.raises(InputError, match=message):
        planned(**overrides)


@pytest.mark.slow
def test_the_papers_comparison_is_one_command_and_one_report(tmp_path):
    name = "compare.case.0.name=<b>Ours</b>"
    done = run_hil("compare", "digester-kappa", "--target", "host", "--out", "out", "--set", name, cwd=tmp_path)
    assert done.returncode == 0
    page = (tmp_path / "out" / "comparison.html").read_text("utf-8")
    assert page.count("<td>&lt;b&gt;Ours") == page.count("<td>PID with noise") == page.count("<img") == 3
