"""`hil campaign`: the box, the statistics, the runs, and resuming them."""

import csv
import itertools
import math
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest
from distributed import Client

import hil
from hil.rigfile.document import parse_overrides
from hil.rigfile.load import load_rig
from hil.workflows.campaign import folder as store
from hil.workflows.campaign import pool
from hil.workflows.campaign.box import box_axes, box_points
from hil.workflows.campaign.prepare import prepare
from hil.workflows.campaign.statistics import effects, lower_bound
from targets.errors import TargetError
from tests.formats.samples import stored_folder
from tests.hil.workflows.campaigns import ONLY_GAIN_MARGIN, TANK, TWO_CASES, campaign, thread_cluster
from tests.support import HIL, read_result, run_hil
from tests.targets.bench_device import VENDOR, VendorPI, on_socket

# Of the tank's loop, at a loop gain of 1 and no extra delay.
GAIN_MARGIN_DB = 10.891
DOUBLING_DB = 6.02
INNER_GAIN = "loops.inner.gain"
TEMPERATURE_GAIN = "plant.paths.temperature.valve.num.0"


@pytest.fixture(scope="module")
def scheduler():
    with thread_cluster() as address:
        yield address


def run_table(folder):
    with (folder / "runs.csv").open() as file:
        return list(csv.DictReader(file))


def column(folder, heading):
    return np.array([float(row[heading]) for row in run_table(folder)])


def times_written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/result.json")}


def run_as_commanded(command, overrides):
    """Follow a `hil run` command in this process."""
    _, verb, rig, *words = shlex.split(command)
    assert verb == "run"
    flags = list(zip(words[::2], words[1::2], strict=True))
    overrides = overrides | parse_overrides(text for flag, text in flags if flag == "--set")
    return hil.run(rig, target=dict(flags)["--target"], seed=int(dict(flags)["--seed"]), overrides=overrides)


def test_the_corners_come_first_then_a_sample_that_fills_the_box():
    axes = box_axes(load_rig("digester"))

    points = [point.values for point in box_points(axes, 16 + 32, seed=0)]

    assert set(points[:16]) == set(itertools.product(*((axis.low, axis.high) for axis in axes)))
    for axis, values in zip(axes, np.transpose(points), strict=True):
        assert np.histogram(values[16:], 8, (axis.low, axis.high))[0].tolist() == [4] * 8
        assert np.count_nonzero(values[:8] == axis.high) == 4


def test_more_points_add_to_the_end_and_another_seed_gives_others():
    axes = box_axes(load_rig("digester"))

    assert box_points(axes, 48, seed=0)[:20] == box_points(axes, 20, seed=0)
    assert box_points(axes, 20, seed=1)[-1].values != box_points(axes, 20, seed=0)[-1].values


@pytest.mark.parametrize(
    ("rig", "key", "ends", "cause"),
    [
        (TANK, "controller.num.0", [40, 50], "only the simulated plant and its test may vary"),
        (TANK, "loop.gian", [1, 2], "Did you mean gain"),
        (TANK, "loop.gain", [2, 1], "low to high"),
        (TANK, "loop.gain", [1, math.nan], "two finite numbers"),
        (TANK, "loop.gain", [True, 2], "two finite numbers"),
        (TANK, "loop.delay", [0, 4], "not a duration"),
        (TANK, "loop.delay", ["0 s", "4 parsecs"], "not a duration"),
        (TANK, "signals.temperature.noise", [-1, 1], "cannot be -1"),
        (TWO_CASES, "loops.inner.controller.kp", [0.5, 1], "only the simulated plant and its test may vary"),
        (TWO_CASES, "loops.iner.gain", [0.5, 1], "loops.iner"),
    ],
)
def test_a_wrong_box_is_refused_by_its_key(rig, key, ends, cause):
    with pytest.raises(hil.InputError, match=f'campaign.box."{key}".*{cause}'):
        box_axes(load_rig(rig, {"campaign.box": {key: ends}}))


def test_a_key_that_every_case_sets_itself_cannot_be_in_the_box():
    fixed = {f"cases.{name}.set": {INNER_GAIN: 1.0} for name in ("tuned", "detuned")}

    with pytest.raises(hil.InputError, match=f'"{INNER_GAIN}": would vary nothing'):
        box_axes(load_rig(TWO_CASES, fixed))


def test_a_case_cannot_change_a_top_level_fault_by_its_position(tmp_path):
    overrides = {"fault": [{"kind": "bias", "signal": "flow", "value": 1}], "cases.tuned.set": {"fault.0.value": 2}}

    with pytest.raises(hil.InputError, match=r"Move this fault to cases\.tuned\.fault"):
        campaign(tmp_path, None, 1, overrides, rig=TWO_CASES)


def test_the_confidence_bound_leaves_five_percent_to_chance():
    rate = lower_bound(17, 20)
    chance_of_17_or_more = sum(math.comb(20, k) * rate**k * (1 - rate) ** (20 - k) for k in range(17, 21))

    assert chance_of_17_or_more == pytest.approx(0.05)
    assert lower_bound(59, 59) == pytest.approx(0.05 ** (1 / 59))
    assert lower_bound(0, 10) == 0


def test_only_real_effects_are_named():
    rng = np.random.default_rng(0)
    factors = {name: rng.random(100) for name in "abc"}

    found = effects(factors, factors["a"] - 3 * factors["c"] + 0.05 * rng.standard_normal(100))

    assert list(found) == ["c", "a"]
    assert found == pytest.approx({"c": -3, "a": 1}, abs=0.06)
    assert effects(factors, rng.standard_normal(100)) == {}
    assert effects(factors, np.full(100, 2.0)) == {}


def test_a_box_that_reaches_too_far_fails_and_its_worst_run_repeats(tmp_path, scheduler):
    box = {"campaign.box": {"loop.gain": [1, 2], "scenario.disturbance": [0, 1]}}

    finished = campaign(tmp_path, scheduler, 8, box)

    margins_db = GAIN_MARGIN_DB - 20 * np.log10(column(tmp_path, "loop.gain"))
    assert column(tmp_path, "margins.gain_db") == pytest.approx(margins_db, abs=0.05)
    assert finished.result.verdict == "fail"
    assert finished.summary.failed == np.count_nonzero(margins_db < 6)
    assert finished.summary.drivers["margins.gain_db"] == pytest.approx({"loop.gain": -DOUBLING_DB}, abs=0.1)
    worst_db = read_result(tmp_path)["metrics"]["margins.gain_db"]
    assert worst_db == pytest.approx(GAIN_MARGIN_DB - DOUBLING_DB, abs=0.05)
    assert run_as_commanded(finished.repeat_worst, ONLY_GAIN_MARGIN).metrics["margins.gain_db"] == worst_db


def test_every_case_runs_at_every_point_of_a_box_of_loop_gains_and_paths(tmp_path, scheduler):
    finished = campaign(tmp_path, scheduler, 4, rig=TWO_CASES)

    # Integral action brings the temperature to 5 K, whatever the gains between it and the valve.
    flows = 5 / column(tmp_path, TEMPERATURE_GAIN)
    valves = flows / column(tmp_path, INNER_GAIN)
    assert column(tmp_path, "tuned/signal.valve.final") == pytest.approx(valves, rel=0.01)
    assert [row["verdict"] for row in run_table(tmp_path)] == ["fail" if flow > 8 else "pass" for flow in flows]
    assert {name: case.verdict for name, case in finished.result.cases.items()} == {"tuned": "pass", "detuned": "fail"}
    assert finished.result.metrics["tuned/signal.valve.final"] == pytest.approx(valves.max(), rel=0.01)
    throttled = finished.result.requirements[-1]
    assert throttled.label == "detuned/throttled"
    assert throttled.value > 0
    assert run_as_commanded(finished.repeat_worst, {}).requirements[-1].value == throttled.value
    suites = ElementTree.parse(tmp_path / "junit.xml").getroot()
    assert [suite.get("name") for suite in suites] == ["cascade.tuned", "cascade.detuned"]


def test_a_case_that_sets_a_key_of_the_box_is_named(tmp_path, scheduler):
    overrides = {"cases.detuned.set": {INNER_GAIN: 1.0}, "cases.tuned.require.margin": None}

    finished = campaign(tmp_path, scheduler, 1, overrides, rig=TWO_CASES)

    assert finished.result.notes == (f"{INNER_GAIN} did not vary in these cases, which have their own: detuned.",)


def test_each_case_keeps_the_firmware_that_was_designed_for_it():
    prepared = prepare(load_rig(TWO_CASES), 2, ["model"], seed=0, speed=None)

    _, (tuned, detuned) = prepared.plan_run(2)

    assert tuned.program is prepared.designs["tuned"].kernel
    assert detuned.program is prepared.designs["detuned"].kernel
    assert prepared.builds["tuned"]["firmware/law.c"] != prepared.builds["detuned"]["firmware/law.c"]


@pytest.mark.slow
def test_points_are_crossed_with_faults_and_targets(tmp_path, scheduler):
    bias = {"kind": "bias", "signal": "temperature", "value": 2.0}
    settled = {"id": "settled", "metric": "tracking.mean_abs_error", "max": 0.1, "window": ["6 min", "8 min"]}
    overrides = {"fault": [bias, {"kind": "reset", "at": "10 s"}], "require": [settled]}
    verdicts = {
        "no fault": "pass",
        "fault 0 (temperature bias)": "fail",
        "fault 1 (reset)": "pass",
        "all faults": "fail",
    }

    finished = campaign(tmp_path, scheduler, 1, overrides, ("model", "host"))

    expected = [(faults, target, verdict) for faults, verdict in verdicts.items() for target in ("model", "host")]
    assert [(row["faults"], row["target"], row["verdict"]) for row in run_table(tmp_path)] == expected
    assert finished.summary.pass_rate == 0.5
    assert finished.summary.points_passed == 0
    assert finished.result.requirements[0].value == pytest.approx(2, abs=0.01)
    assert parse_overrides(shlex.split(finished.repeat_worst)[-1:])["fault"][0] == bias


@pytest.mark.slow
def test_the_firmware_is_not_designed_again_for_each_plant(tmp_path, scheduler):
    estimator = {"law": "kalman", "estimates": ["temperature"]}
    overrides = {"estimator": estimator, "campaign.box": {"plant.num.0": [1.0, 2.0]}}

    finished = campaign(tmp_path, scheduler, 2, overrides, ["host"])

    identities = [read_result(run)["target"]["identity"] for run in tmp_path.glob("runs/*")]
    assert identities[0] == identities[1]
    # `hil run` would design this filter for the worst run's own plant.
    assert finished.repeat_worst.endswith("--runs 2 --seed 0 --target host --repeat 2")

    sets = [
        "estimator={law='kalman', estimates=['temperature']}",
        "campaign.box={'plant.num.0'=[1.0, 2.0]}",
        "fault=[]",
    ]
    command = shlex.split(finished.repeat_worst)[1:] + [f"--set={assignment}" for assignment in sets]
    run_hil(*command, "--out", "again", cwd=tmp_path)
    again = read_result(tmp_path / "again" / "run-2")
    assert again["target"]["identity"] == identities[0]
    assert again["metrics"]["margins.gain_db"] == finished.result.metrics["margins.gain_db"]


def test_a_run_that_errs_is_counted(tmp_path, scheduler):
    finished = campaign(tmp_path, scheduler, 1, targets=["model", f"rtu:{tmp_path}/no-port"])

    assert finished.result.verdict == "error"
    assert finished.result.requirements[0].verdict == "error"
    assert finished.summary.passed == 1
    assert finished.summary.errors == 1


def test_an_interrupted_campaign_resumes_and_may_grow(tmp_path, scheduler, monkeypatch):
    keep = store.keep

    def keep_only_two(*arguments):
        if len(times_written(tmp_path)) == 2:
            raise KeyboardInterrupt
        keep(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(store, "keep", keep_only_two)
        with pytest.raises(TargetError, match="after 2 of 3 runs"):
            campaign(tmp_path, scheduler, 3)
    assert read_result(tmp_path)["verdict"] == "error"
    before = times_written(tmp_path)

    summary = campaign(tmp_path, scheduler, 4).summary

    assert summary.runs == 4
    assert summary.errors == 0
    assert before.items() < times_written(tmp_path).items()


def test_a_folder_of_another_campaign_is_refused_and_keeps_its_runs(tmp_path, scheduler):
    result = campaign(tmp_path, scheduler, 2).result
    before = times_written(tmp_path)

    for other in ({"runs": 1}, {"runs": 2, "seed": 1}, {"runs": 2, "overrides": {"require.gain.min": 1}}):
        with pytest.raises(hil.InputError, match="holds a"):
            campaign(tmp_path, scheduler, **other)
        assert read_result(tmp_path)["verdict"] == "error"
    with store.claimed(tmp_path), pytest.raises(hil.InputError, match="another campaign is running"):
        campaign(tmp_path, scheduler, 2)

    assert campaign(tmp_path, scheduler, 2).result == result
    assert times_written(tmp_path) == before


def test_a_campaign_does_not_resume_with_another_baseline(tmp_path, scheduler):
    baseline = tmp_path / "golden.csv"
    overrides = {"require": [{"signal": "temperature", "baseline": str(baseline), "tolerance": 10}]}
    baseline.write_text("time_s,temperature\n0,0\n600,0\n")
    assert campaign(tmp_path / "out", scheduler, 1, overrides).result.passed

    baseline.write_text("time_s,temperature\n0,40\n600,40\n")

    with pytest.raises(hil.InputError, match="holds another campaign"):
        campaign(tmp_path / "out", scheduler, 1, overrides)


def test_a_campaign_of_format_1_is_not_resumed(tmp_path):
    folder = stored_folder("campaign", tmp_path)
    before = times_written(folder)

    with pytest.raises(hil.InputError, match="of another release"):
        campaign(folder, None, 2)

    assert times_written(folder) == before


def test_a_device_is_used_by_one_run_at_a_time(tmp_path):
    """This one serves a single connection, so a second run would meet silence."""
    overrides = {"campaign.box": {"loop.gain": [0.5, 1]}, "target.boot": "0 s"}

    with on_socket(VendorPI()) as url:
        summary = campaign(tmp_path, None, 2, overrides, [url, url.replace("127.0.0.1", "localhost")], VENDOR).summary

    assert summary.passed == 4
    assert summary.spread["margins.gain_db"].max == pytest.approx(GAIN_MARGIN_DB + DOUBLING_DB, abs=0.1)


def test_a_finished_campaign_on_a_device_never_passes_for_the_next(tmp_path):
    device = VendorPI()
    with on_socket(device) as url:
        assert campaign(tmp_path, None, 1, {}, [url], VENDOR).result.passed
        device.gain = 3.0
        assert campaign(tmp_path, None, 1, {}, [url], VENDOR).result.verdict == "fail"

    assert len(list(tmp_path.glob("runs.previous/*/result.json"))) == 1


def test_a_cluster_with_no_worker_does_not_hang(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "CLUSTER_TIMEOUT_S", 0.5)

    with thread_cluster(workers=0) as address, pytest.raises(TargetError, match="no worker"):
        campaign(tmp_path, address, 1)


def test_a_scheduler_that_is_no_address_is_refused():
    with pytest.raises(hil.InputError, match="tcp://HOST:PORT"):
        pool.check_pool("somewhere")


def test_without_dask_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)

    with pytest.raises(TargetError, match="pip install distributed"):
        pool.check_pool(None)


@contextmanager
def started(*command, cwd, **options):
    with subprocess.Popen(list(map(str, command)), cwd=cwd, stdout=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def start_cluster(stack, folder):
    """Start a scheduler and two workers on loopback. Return the scheduler's address, and one of the workers."""
    dask = [sys.executable, "-m", "dask"]
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    loopback += ["--scheduler-file", "scheduler.json"]
    stack.enter_context(started(*dask, "scheduler", "--port", 0, *loopback, cwd=folder))
    worker = [*dask, "worker", "--no-nanny", "--nthreads", 1, "--local-directory", folder, *loopback]
    workers = [stack.enter_context(started(*worker, cwd=folder)) for _ in range(2)]
    wait_until((folder / "scheduler.json").exists)
    with Client(scheduler_file=folder / "scheduler.json", timeout=60) as client:
        client.wait_for_workers(2, timeout=200)
        return client.scheduler.address, workers[0]


def without_latencies(folder):
    return [{key: cell for key, cell in row.items() if not key.endswith("_ms")} for row in run_table(folder)]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_digesters_corners_on_a_cluster_that_loses_a_worker_and_on_this_computer(tmp_path):
    command = ["campaign", "digester", "--target", "host", "--set", "target.timeout=10 s"]
    with ExitStack() as stack:
        address, doomed_worker = start_cluster(stack, tmp_path)
        on_cluster = [*command, "--runs", 16, "--scheduler", address, "--out", "cluster"]
        leader = stack.enter_context(started(*HIL, *on_cluster, cwd=tmp_path))
        # A worker has the firmware as its child while it is in a run.
        wait_until(lambda: times_written(tmp_path / "cluster") and psutil.Process(doomed_worker.pid).children())
        doomed_worker.kill()
        assert leader.wait(600) == 0
    worst = read_result(tmp_path / "cluster")["metrics"]
    assert worst["margins.gain_db"] == pytest.approx(5.95, rel=0.01)
    assert worst["margins.phase_deg"] == pytest.approx(53.8, rel=0.01)
    assert worst["margins.delay_s"] == pytest.approx(37.2 * 60, rel=0.01)

    on_this_computer = [*command, "--runs", 5, "--workers", 2, "--out", "local"]
    with started(*HIL, *on_this_computer, cwd=tmp_path, start_new_session=True, stderr=subprocess.PIPE) as leader:
        wait_until(lambda: times_written(tmp_path / "local"))
        family = [psutil.Process(leader.pid), *psutil.Process(leader.pid).children()]
        hosts = {link.laddr.ip for one in family for link in one.net_connections() if link.status == "LISTEN"}
        os.killpg(leader.pid, signal.SIGINT)
        assert b"Traceback" not in leader.communicate(timeout=100)[1]
    assert leader.returncode == 3
    assert hosts == {"127.0.0.1"}

    before = times_written(tmp_path / "local")
    assert run_hil(*on_this_computer, cwd=tmp_path).returncode == 0
    assert before.items() < times_written(tmp_path / "local").items()
    assert without_latencies(tmp_path / "local") == without_latencies(tmp_path / "cluster")[:5]
