"""Requirements over time: on random traces against rtamt, and on a running loop."""

import contextlib
import io
import re

import numpy as np
import pytest

import hil
from benchmarks.over_time import judged
from tests.hil.loops import OWN
from tests.support import EXAMPLES

TICKS = 40


def rtamt_holds(formula, columns):
    """Evaluate a formula of signal temporal logic at each tick."""
    specification = pytest.importorskip("rtamt").StlDiscreteTimeOfflineSpecification()
    for name in columns:
        specification.declare_var(name, "float")
    specification.spec = formula
    # Its parser prints a warning about its own version.
    with contextlib.redirect_stdout(io.StringIO()):
        specification.parse()
    ticks = len(columns["x"])
    robustness = specification.evaluate({"time": list(range(ticks))} | {name: list(v) for name, v in columns.items()})
    return np.array([value for _, value in robustness]) > 0


def random_columns(random):
    return {name: np.repeat(random.normal(size=TICKS), random.integers(1, 6, TICKS))[:TICKS] for name in "xy"}


def run(*requirements, **overrides):
    return hil.run(OWN, target="model", overrides={"require": list(requirements)} | overrides)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x <= 1.9", "x <= 1.9"),
        ("not (x > 1 and y > 0.5) or x - y > 2", "(not ((x > 1) and (y > 0.5))) or (x - y > 2)"),
        ("abs(x + 2 * y) / 2 < 2.3", "abs(x + 2 * y) < 4.6"),
        ("max(x, -y) < 2 and min(x, y) > -2.2", "(x < 2) and (0 - y < 2) and (x + 2.2 > 0) and (y + 2.2 > 0)"),
    ],
)
def test_always_agrees_with_rtamt(ours, theirs):
    random = np.random.default_rng(0)
    verdicts = set()
    for _ in range(25):
        columns = random_columns(random)
        holds = rtamt_holds(theirs, columns)
        outcome = judged({"always": ours}, columns)
        assert outcome.violations == np.count_nonzero(~holds)
        assert outcome.time_s == (None if holds.all() else holds.argmin())
        verdicts.add(outcome.verdict)
    assert verdicts == {"pass", "fail"}


def test_a_response_agrees_with_rtamt_on_the_best_and_the_worst_future():
    random = np.random.default_rng(1)
    verdicts = []
    for _ in range(120):
        columns = random_columns(random)
        within, lasting = random.integers(0, 7, 2)
        formula = f"rise(x > 1) -> eventually[0:{within}](always[0:{lasting}](y + 0.8 > 0))"
        futures = [{"x": np.zeros(15), "y": np.full(15, level)} for level in (5.0, -5.0)]
        at_best, at_worst = (
            rtamt_holds(formula, {name: np.append(columns[name], future[name]) for name in columns})[:TICKS].all()
            for future in futures
        )
        expected = "fail" if not at_best else "pass" if at_worst and (columns["x"] > 1).any() else "error"
        requirement = {"when": "x > 1", "then": "y > -0.8", "within": f"{within} s", "for": f"{lasting} s"}
        assert judged(requirement, columns).verdict == expected
        verdicts.append(expected)
    assert min(map(verdicts.count, ("pass", "fail", "error"))) > 5


@pytest.mark.parametrize(
    "condition", ["x < 1", "not x > 1", "x != 1", "not (x > 1 and y < 1)", "min(x, y) < 1", "y / y < 2"]
)
def test_a_nan_satisfies_nothing(condition):
    columns = {"x": np.array([0, np.nan, 0, 0]), "y": np.array([0.5, 0, 0.5, 0.5])}
    assert judged({"always": condition}, columns).time_s == 1
    assert judged({"when": "y < 0.1", "then": condition}, columns).verdict == "fail"


def test_a_nan_may_hide_a_trigger():
    columns = {"x": np.array([2, 0, np.nan, 0]), "y": np.ones(4)}
    assert judged({"when": "x > 1", "then": "y > 0"}, columns).verdict == "error"


def test_a_failure_gives_the_first_time_and_the_values_there():
    result = run({"id": "limit", "always": "temperature <= 5.5"})
    tick = int(np.argmax(result.trace["temperature"] > 5.5))
    assert result.status == 1
    assert f"at {2 * tick} s, with temperature = {result.trace['temperature'][tick]:.6g}" in result.problems[0]


def test_only_the_window_is_judged():
    assert run({"always": "abs(setpoint - temperature_measured) < 0.1", "window": ["10 min", "20 min"]}).passed


def test_a_baseline_allows_its_tolerances_in_value_and_time_and_no_more(tmp_path):
    hil.run(OWN, target="model", out=tmp_path)
    same = {"signal": "valve", "baseline": str(tmp_path / "trace.csv"), "tolerance": 1e-6}
    later = {"scenario.setpoint": [["64 s", 5]]}
    higher = {"scenario.setpoint": [["1 min", 5.1]]}
    assert run(same).passed
    assert [run(same | {"time_tolerance": late}, **later).status for late in ("4 s", "2 s")] == [0, 1]
    assert [run(same | {"tolerance": value}, **higher).status for value in (0.2, 0.1)] == [0, 1]
    assert run(same, **{"scenario.duration": "21 min"}).status == 3

    from_a_spreadsheet = (tmp_path / "trace.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "trace.csv").write_text(from_a_spreadsheet, "utf-8-sig")
    assert run(same).passed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "is no file"),
        ("", "has no column time_s"),
        ("time_s,valv\n0,1\n", "has no column valve in its first row. Did you mean valv?"),
        ("time_s,valve\n", "has no rows"),
        ("time_s,valve\n0,1\n2,open\n", "line 3 holds something that is no number"),
        ("time_s,valve\n2,1\n2,1\n", "line 3: the times must rise"),
        ("time_s,valve\n0,1\n2\n", "line 3 has 1 cells"),
    ],
)
def test_a_wrong_baseline_is_refused(content, message, tmp_path):
    if content is not None:
        (tmp_path / "golden.csv").write_text(content)
    with pytest.raises(hil.InputError, match=f"require.0.baseline: .*golden.csv: {re.escape(message)}"):
        run({"signal": "valve", "baseline": str(tmp_path / "golden.csv")})


@pytest.mark.parametrize(
    ("expression", "place", "message"),
    [
        ("temperature <= ", 15, "ends too soon"),
        ("temperature = 5", 12, "To compare, write =="),
        ("trip and temprature < 5", 9, "Did you mean temperature?"),
        ("trip and valve", 9, "this is a number, not true or false"),
        ("mode == 'atuo'", 8, "'atuo' is an unknown label. Did you mean auto?"),
        ("valve == 'auto'", 9, "a label can only be compared with an enumeration"),
        ("exec(1) > 0", 0, "there is no function exec"),
        ("__import__('os')", 0, "not expected"),
        ("valve.real > 0", 5, "not expected"),
        ("abs(valve, 1) > 0", 0, "abs takes one value"),
        ("valve < 1e999", 8, "too large"),
        ("(" * 60 + "trip" + ")" * 60, 51, "nested over 50 deep"),
    ],
)
def test_a_bad_expression_is_refused_with_its_place_marked(expression, place, message):
    with pytest.raises(hil.InputError, match=f"require.0.always: .*{re.escape(message)}") as refusal:
        hil.run(EXAMPLES / "interlock.toml", overrides={"require": [{"always": expression}]})
    *_, text, marker = str(refusal.value).splitlines()
    assert text[4:] == expression
    assert marker[4:] == " " * place + "^"


def test_an_endless_expression_is_refused():
    with pytest.raises(hil.InputError, match="The limit is 1,000"):
        run({"always": "valve" + " + 1" * 10_000 + " > 0"})
