from dataclasses import replace

import numpy as np
import pytest

from firmware.kernel.evaluate import IntegerEvaluator
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.workflows.mutate import trial
from hil.workflows.mutate.mutants import mutants
from hil.workflows.mutate.report import conclude
from hil.workflows.plan import plan_run
from tests.support import EXAMPLES, ROOT, read_result, run_hil

TANK = ROOT / "tests/formats/1/rig.toml"
EXACT = {"id": "exact", "metric": "firmware.mismatches", "max": 0}
OUT_OF_REACH = {"signals.valve.range": [-4, 4], "scenario.setpoint": [["0 s", 9], ["4 min", 1]], "fault": []}


@pytest.fixture
def try_only(monkeypatch):
    """Try some mutants of a rig. Gives the findings by name, and the verdict."""

    def run(names, overrides=None, rig=TANK):
        monkeypatch.setattr(trial, "mutants", lambda *given: [one for one in mutants(*given) if one.name in names])
        unmodified = trial.run_unmodified(load_rig(rig, overrides), "host", seed=0)
        assert unmodified.result.problems == ()
        findings = list(trial.try_mutants(unmodified))
        return {finding.name: finding for finding in findings}, conclude(unmodified, findings)

    return run


def outputs_of(rig, mutant_name, inputs, ticks):
    """Step a mutant, or with no name the unmodified kernel, on constant inputs. Gives each output's values."""
    (plan,) = plan_run(load_rig(rig), "host")
    kernels = {mutant.name: mutant.kernel for mutant in mutants(plan.rig, plan.design)} | {None: plan.program}
    kernel = kernels[mutant_name]
    words = [round(inputs.get(port.name, 0) / port.resolution) for port in kernel.inputs]
    answers, _ = IntegerEvaluator(kernel).run(np.tile(words, (ticks, 1)))
    return {port.name: answers[:, position] * port.resolution for position, port in enumerate(kernel.outputs)}


def test_windup_is_dormant_until_the_actuator_reaches_a_limit(try_only):
    findings, result = try_only({"no-anti-windup", "frozen-estimator"})

    assert findings["no-anti-windup"].outcome == "dormant"
    assert "never reaches a limit" in findings["no-anti-windup"].reason
    assert findings["frozen-estimator"].outcome == "not applicable"
    assert result.verdict == "error"
    assert "no mutant was caught" in result.problems[0]


@pytest.mark.parametrize(
    ("limit", "outcome", "caught_by", "verdict"), [(100, "missed", (), "fail"), (0.1, "caught", ("settled",), "pass")]
)
def test_a_loose_requirement_misses_windup_and_the_reference_does_not_help(
    try_only, limit, outcome, caught_by, verdict
):
    settled = {"id": "settled", "metric": "tracking.mean_abs_error", "max": limit, "window": ["7 min", "8 min"]}

    findings, result = try_only({"no-anti-windup"}, OUT_OF_REACH | {"require": [settled, EXACT]})

    assert findings["no-anti-windup"].outcome == outcome
    assert findings["no-anti-windup"].caught_by == caught_by
    assert result.verdict == verdict


def test_a_mutant_is_caught_by_a_requirement_over_time_in_any_one_case(try_only):
    recovers = {"id": "recovers", "always": "abs(temperature - 1) < 0.2", "window": ["7 min", "8 min"]}
    cases = {
        "cases.loose": {"require": [{"id": "bounded", "always": "temperature < 40"}]},
        "cases.tight": {"require": [recovers]},
        "cases.exact-only": {},
    }

    findings, result = try_only({"no-anti-windup"}, OUT_OF_REACH | cases | {"require": [EXACT]})

    assert findings["no-anti-windup"].caught_by == ("tight/recovers",)
    assert result.verdict == "pass"
    assert "were not run: exact-only" in result.notes[-1]


def test_a_requirement_on_one_loop_does_not_cover_the_other(try_only):
    overrides = {
        "plant.paths.top.steam": None,
        "plant.paths.bottom.reflux": None,
        "sample_time": "30 s",
        "scenario": {"duration": "2 h", "inputs": {"top_setpoint": [["1 min", 1]], "bottom_setpoint": [["1 min", 1]]}},
        "require": [{"id": "quick", "always": "top > 0.8", "window": ["6 min", "2 h"]}],
    }

    findings, result = try_only({"gain-half-reflux", "gain-half-steam"}, overrides, rig="column")

    assert findings["gain-half-reflux"].caught_by == ("quick",)
    assert findings["gain-half-steam"].outcome == "missed"
    assert result.verdict == "fail"


def test_a_defect_in_an_outer_controller_reaches_its_inner_loop():
    unmodified = outputs_of("cascade", None, {"setpoint": 1}, ticks=10)
    halved = outputs_of("cascade", "gain-half-flow_setpoint", {"setpoint": 1}, ticks=10)

    assert unmodified["valve"][-1] > 0.1
    assert halved["valve"] == pytest.approx(unmodified["valve"] / 2, abs=1e-4)


def test_each_controller_of_a_cascade_has_its_own_windup_mutant():
    (plan,) = plan_run(load_rig("cascade"), "host")

    kernels = {mutant.name: mutant.kernel for mutant in mutants(plan.rig, plan.design)}

    assert kernels["no-anti-windup-outer"] is not None
    assert kernels["no-anti-windup-inner"] is not None


def test_a_margin_that_grows_is_a_material_change(try_only):
    findings, _ = try_only({"gain-half"}, {"signals.temperature.tolerance": 50, "require.settled.max": 50})

    assert findings["gain-half"].outcome == "missed"
    assert findings["gain-half"].reason.startswith("margins.")


def test_a_mutant_that_cannot_be_run_is_not_caught(tmp_path):
    unmodified = trial.run_unmodified(load_rig(TANK), "host", seed=0)
    (case,) = unmodified.cases
    unreachable = replace(case, plan=replace(case.plan, target=f"rtu:{tmp_path / 'no-such-port'}"))

    finding = next(trial.try_mutants(replace(unmodified, cases=(unreachable,))))

    assert finding.outcome == "no verdict"
    assert conclude(unmodified, [finding]).verdict == "error"


def test_mutants_prove_nothing_if_the_unmodified_firmware_fails():
    unmodified = trial.run_unmodified(load_rig(TANK, {"require.gain.min": 20}), "host", seed=0)

    assert conclude(unmodified, []).verdict == "fail"


@pytest.mark.parametrize(
    ("rig", "target", "overrides", "cause"),
    [
        (TANK, "model", {}, "builds and starts itself"),
        (TANK, "rtu:/nonexistent/port", {}, "builds and starts itself"),
        (TANK, "host", {"require": [EXACT]}, "none could catch"),
        (EXAMPLES / "vendor-pi.toml", "host", {}, "no firmware"),
    ],
)
def test_what_cannot_be_mutated_is_refused(rig, target, overrides, cause):
    with pytest.raises(InputError, match=cause):
        trial.run_unmodified(load_rig(rig, overrides), target, seed=0)


@pytest.mark.slow
def test_the_digester_rig_catches_every_material_mutant(tmp_path):
    done = run_hil("mutate", "digester", "--out", ".", cwd=tmp_path)

    caught_by = {mutant["name"]: mutant["caught_by"] for mutant in read_result(tmp_path)["mutants"]}
    assert done.returncode == 0
    assert {name for name, requirements in caught_by.items() if not requirements} == {"delay", "wrapping-words"}
    assert caught_by["no-anti-windup"] == ["track"]
    assert caught_by["frozen-estimator"] == ["estimate"]
