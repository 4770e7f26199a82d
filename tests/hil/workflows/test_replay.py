import numpy as np
import pytest
from scipy.signal import lfilter

from firmware.kernel.evaluate import IntegerEvaluator
from hil.core.errors import InputError
from hil.core.progress import Progress
from hil.rigfile.load import load_rig
from hil.storage.logs import Reading
from hil.workflows.design import design
from hil.workflows.replay.open_loop import open_loop
from hil.workflows.replay.playback import LogSource
from hil.workflows.replay.run import replay_log
from tests.hil.workflows.made_logs import heater_log, save_log, simulated_log
from tests.support import EXAMPLES, read_result, run_hil

OWN = EXAMPLES / "own-controller.toml"
NO_REQUIREMENTS = {"require": []}
ERROR = np.sin(np.arange(200) / 9)


def replay(folder, rig, columns, overrides=NO_REQUIREMENTS, *, named=()):
    source = LogSource(save_log(folder, columns), Reading(), named)
    return replay_log(load_rig(rig, overrides), source, folder, Progress(), target="host")


def verdicts(result):
    return {check.label: check.verdict for check in result.requirements}


def pi_output(kp, ti_s, sample_time_s, error):
    """kp (1 + 1 / (ti s)) by Tustin's rule."""
    half_step = sample_time_s / (2 * ti_s)
    return lfilter([kp * (1 + half_step), -kp * (1 - half_step)], [1, -1], error)


def own_controller_log():
    valve = pi_output(kp=1.2, ti_s=40, sample_time_s=2, error=ERROR)
    return {"time": 2.0 * np.arange(200), "setpoint": 0 * ERROR, "temperature": -ERROR, "valve": valve}


@pytest.fixture(scope="module")
def mill():
    noises = {"outlet": 0.05, "c6": 0.01}
    return simulated_log("digester", step_sizes={"steam": 2}, noises=noises, samples=900, hold=60)


def test_an_estimate_is_judged_against_a_reference_of_any_name_and_spacing(tmp_path, mill):
    laboratory = np.where(np.arange(900) % 10, np.nan, mill["c6"])
    columns = {name: mill[name] for name in ("time", "steam", "outlet")}

    right = replay(tmp_path, "digester", columns | {"TI 6": laboratory}, named=["c6=ti 6"])
    biased = replay(tmp_path, "digester", columns | {"TI 6": laboratory + 1}, named=["c6=ti 6"])

    assert right.verdict == "pass"
    assert right.metrics["firmware.mismatches"] == 0
    assert not any(name.startswith(("margins.", "tracking.", "signal.c6")) for name in right.metrics)
    assert biased.verdict == "fail"
    assert biased.metrics["estimation.c6.rms"] == pytest.approx(1, abs=0.1)


def test_the_rig_file_as_run_builds_the_estimator_that_ran_alone():
    alone = open_loop(load_rig("digester"), "", "host")
    words = np.random.default_rng(0).integers(-(2**22), 2**22, (50, 3))
    words[:, 0] = 0

    rebuilt = design(alone.rig_file.setup("")).kernel

    ran, _ = IntegerEvaluator(alone.plan.program).run(words)
    np.testing.assert_array_equal(IntegerEvaluator(rebuilt).run(words)[0], ran)


def test_with_no_reference_the_verdict_rests_on_whiteness(tmp_path):
    plant = {"model": "transfer-function", "num": [0.05], "den": [1, -0.9], "discrete": True, "delay": "6 s"}
    overrides = NO_REQUIREMENTS | {
        "plant": plant | {"input": "u", "output": "y"},
        "signals": {"u": {"range": [0, 100], "nominal": 50}, "y": {"range": [0, 100], "nominal": 45, "noise": 0.1}},
        "estimator": {"law": "kalman", "estimates": ["y"], "input_noise": 0.01, "disturbance_drift": 0.001},
    }

    right = replay(tmp_path, OWN, heater_log(), overrides)
    wrong = replay(tmp_path, OWN, heater_log(), overrides | {"plant.num": [0.055]})

    assert right.verdict == "pass"
    # The log's own noise. The rig must add none.
    assert right.metrics["replay.y.residual_rms"] == pytest.approx(0.1, rel=0.1)
    assert verdicts(wrong) == {"white-y": "fail"}
    assert wrong.verdict == "fail"


def test_a_controller_alone_is_compared_with_the_logged_actuator(tmp_path):
    columns = own_controller_log()

    same = replay(tmp_path, OWN, columns)
    offset = replay(tmp_path, OWN, columns | {"valve": columns["valve"] + 10})
    unlogged = replay(tmp_path, OWN, {name: columns[name] for name in ("time", "setpoint", "temperature")})

    assert same.metrics["replay.valve.rms"] < 1e-4
    assert same.verdict == "pass"
    assert offset.verdict == "fail"
    assert unlogged.verdict == "error"


def test_each_output_of_a_cascade_is_compared(tmp_path):
    flow_setpoint = pi_output(kp=2, ti_s=50, sample_time_s=1, error=ERROR)
    valve = pi_output(kp=0.8, ti_s=5, sample_time_s=1, error=flow_setpoint)
    inputs = {"time": np.arange(200), "setpoint": ERROR, "temperature": 0 * ERROR, "flow": 0 * ERROR}

    result = replay(tmp_path, "cascade", inputs | {"flow_setpoint": flow_setpoint + 10, "valve": valve})

    assert verdicts(result) == {"match-flow_setpoint": "fail", "match-valve": "pass"}
    assert result.metrics["replay.flow_setpoint.rms"] == pytest.approx(10, rel=1e-4)


def test_an_estimator_beside_several_loops_reads_every_logged_actuator(tmp_path):
    noises = {"top": 0.01, "bottom": 0.0}
    columns = simulated_log("column", step_sizes={"reflux": 0.5, "steam": 0.5}, noises=noises, samples=600)
    estimator = {"law": "kalman", "sensor": "top", "estimates": ["bottom"]}

    result = replay(tmp_path, "column", columns, NO_REQUIREMENTS | {"estimator": estimator})

    assert verdicts(result) == {"match-bottom": "pass"}
    assert result.metrics["estimation.bottom.rms"] < 0.05 * np.ptp(columns["bottom"])


def test_a_requirement_that_a_log_cannot_judge_gives_status_3_until_it_is_left_out(tmp_path):
    log = save_log(tmp_path, own_controller_log())
    command = ("replay", OWN, log, "--target", "host")

    whole = run_hil(*command, "--out", "whole", cwd=tmp_path)
    part = run_hil(*command, "--out", "part", "--set", "require=[{metric='firmware.mismatches', max=0}]", cwd=tmp_path)

    found = {check["id"]: check["verdict"] for check in read_result(tmp_path / "whole")["requirements"]}
    assert found == {"R1": "error", "R2": "error", "R3": "pass", "match-valve": "pass"}
    assert "not tested: it needs a closed loop" in whole.stdout
    assert whole.returncode == 3
    assert part.returncode == 0


def test_a_failure_outweighs_what_was_not_tested(tmp_path):
    columns = own_controller_log()

    result = replay(tmp_path, OWN, columns | {"valve": columns["valve"] + 10}, overrides=None)

    assert result.verdict == "fail"


def test_each_case_replays_its_own_firmware_and_has_its_own_requirements(tmp_path):
    cases = {
        "cases.as-built": {"require": [{"id": "gentle", "always": "abs(valve) < 3"}]},
        "cases.retuned": {"set": {"controller.num": [480, 12]}},
    }

    result = replay(tmp_path, OWN, own_controller_log(), NO_REQUIREMENTS | cases)

    expected = {"as-built/gentle": "pass", "as-built/match-valve": "pass", "retuned/match-valve": "fail"}
    assert verdicts(result) == expected
    assert (tmp_path / "retuned" / "trace.csv").exists()


def test_a_requirement_is_judged_only_where_the_log_and_the_firmware_show_it(tmp_path, mill):
    judged = {
        "close": {"always": "abs(c6_estimate - c6) < 10"},
        "exact": {"always": "abs(c6_estimate - c6) < 1e-6"},
    }
    untested = {
        "of-the-log": {"always": "outlet < 99"},
        "of-the-controller": {"when": "c6_estimate > 0", "then": "steam < 99"},
        "statistic": {"metric": "signal.steam.max", "max": 99},
        "past-the-end": {"metric": "estimation.c6.rms", "max": 99, "window": ["1 h", "40 h"]},
        "of-the-image": {"metric": "firmware.ram_bytes", "max": 1e9},
    }
    overrides = {"require": [{"id": name, **entry} for name, entry in (judged | untested).items()]}
    sparse = np.where(np.arange(900) % 10, np.nan, mill["c6"])

    whole = verdicts(replay(tmp_path, "digester", mill, overrides))
    with_gaps = verdicts(replay(tmp_path, "digester", mill | {"c6": sparse}, overrides))

    assert whole == {"close": "pass", "exact": "fail", "match-c6": "pass"} | dict.fromkeys(untested, "error")
    assert with_gaps["close"] == "error"


@pytest.mark.slow
def test_what_needs_a_true_value_that_the_log_lacks_is_not_tested(tmp_path):
    result = replay(tmp_path, "dryer", simulated_log("dryer", noises={"surface": 0.2}, samples=200), overrides=None)

    judged = {check.metric for check in result.requirements if check.verdict != "error"}
    assert {"drying.innovation_rms", "replay.surface.whiteness_p"} <= judged
    assert not judged & {"drying.false_dry_ticks", "drying.error_sigmas", "estimation.moisture.nrmse"}
    assert result.verdict != "pass"


def test_a_log_in_other_units_is_refused(tmp_path, mill):
    with pytest.raises(InputError, match=r"signals\.outlet\.range"):
        replay(tmp_path, "digester", mill | {"outlet": mill["outlet"] + 160})


def test_a_log_without_an_input_of_the_firmware_is_refused(tmp_path, mill):
    with pytest.raises(InputError, match="--column steam="):
        replay(tmp_path, "digester", {name: mill[name] for name in ("time", "outlet")})
