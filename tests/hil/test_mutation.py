from dataclasses import replace

import pytest

from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.workflows.mutate import trial
from hil.workflows.mutate.mutants import mutants
from hil.workflows.mutate.report import conclude
from tests.support import EXAMPLES, ROOT, read_result, run_hil

TANK = ROOT / "tests/formats/1/rig.toml"
EXACT = {"id": "exact", "metric": "firmware.mismatches", "max": 0}
OUT_OF_REACH = {"signals.valve.range": [-4, 4], "scenario.setpoint": [["0 s", 9], ["4 min", 1]], "fault": []}


def try_only(monkeypatch, names, overrides):
    monkeypatch.setattr(trial, "mutants", lambda *given: (m for m in mutants(*given) if m.name in names))
    baseline = trial.run_baseline(load_rig(TANK, overrides), "host", 0)
    found = list(trial.findings(baseline))
    return {finding.name: finding for finding in found}, conclude(baseline, found)


def test_windup_is_dormant_until_the_actuator_reaches_a_limit(monkeypatch):
    found, result = try_only(monkeypatch, {"no-anti-windup", "frozen-estimator"}, {})
    assert [finding.outcome for finding in found.values()] == ["dormant", "not applicable"]
    assert "never reaches a limit" in found["no-anti-windup"].reason
    assert (result.verdict, "no mutant was caught" in result.problems[0]) == ("error", True)


@pytest.mark.parametrize(("limit", "outcome", "verdict"), [(100, "missed", "fail"), (0.1, "caught", "pass")])
def test_a_loose_requirement_misses_windup_and_the_comparison_does_not_help(monkeypatch, limit, outcome, verdict):
    settled = {"id": "settled", "metric": "tracking.mean_abs_error", "max": limit, "window": ["7 min", "8 min"]}
    found, result = try_only(monkeypatch, {"no-anti-windup"}, OUT_OF_REACH | {"require": [settled, EXACT]})
    assert (found["no-anti-windup"].outcome, result.verdict) == (outcome, verdict)
    assert found["no-anti-windup"].caught_by == (("settled",) if outcome == "caught" else ())


def test_a_margin_that_grows_is_a_material_change(monkeypatch):
    found, _ = try_only(monkeypatch, {"gain-half"}, {"signals.temperature.tolerance": 50, "require.settled.max": 50})
    assert found["gain-half"].outcome == "missed"
    assert found["gain-half"].reason.startswith("margins.")


def test_a_mutant_that_cannot_be_run_is_not_caught():
    baseline = trial.run_baseline(load_rig(TANK), "host", 0)
    # Nothing listens on a serial port that does not exist.
    broken = replace(baseline, plan=replace(baseline.plan, target="rtu:/nonexistent/port"))
    found = [next(trial.findings(broken))]
    assert (found[0].outcome, conclude(baseline, found).verdict) == ("no verdict", "error")


def test_mutants_prove_nothing_if_the_sound_firmware_fails():
    baseline = trial.run_baseline(load_rig(TANK, {"require.gain.min": 20}), "host", 0)
    assert conclude(baseline, []).verdict == "fail"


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
        trial.run_baseline(load_rig(rig, overrides), target, 0)


@pytest.mark.slow
def test_the_digester_rig_catches_every_material_mutant(tmp_path):
    assert run_hil("mutate", "digester", "--out", ".", cwd=tmp_path).returncode == 0
    found = {mutant["name"]: mutant for mutant in read_result(tmp_path)["mutants"]}
    assert {name for name, mutant in found.items() if not mutant["caught_by"]} == {"delay", "wrapping-words"}
    assert found["no-anti-windup"]["caught_by"] == ["track"]
    assert found["frozen-estimator"]["caught_by"] == ["estimate"]
