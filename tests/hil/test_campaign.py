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

import numpy as np
import psutil
import pytest
from distributed import Client

import hil
from hil.core.errors import InputError
from hil.rigfile.load import load_rig, parse_overrides
from hil.workflows.campaign import folder as store
from hil.workflows.campaign import pool
from hil.workflows.campaign.box import box_axes, box_points
from hil.workflows.campaign.conduct import prepare
from hil.workflows.campaign.summary import effects, lower_bound
from targets.errors import TargetError
from tests.hil.campaigns import GAIN, TANK, campaign, threads
from tests.support import HIL, read_result, run_hil
from tests.targets.bench_device import VENDOR, VendorPI, on_socket

GAIN_DB = 10.891
"""Of the tank's loop, at a loop gain of 1 and no extra delay."""


@pytest.fixture(scope="module")
def scheduler():
    with threads() as address:
        yield address


def table(folder):
    with (folder / "runs.csv").open() as file:
        return list(csv.DictReader(file))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/result.json")}


def test_the_corners_come_first_then_a_sample_that_fills_the_box():
    axes = box_axes(load_rig("digester"))
    points = [point.values for point in box_points(axes, 16 + 32, 0)]
    assert set(points[:16]) == set(itertools.product(*((axis.low, axis.high) for axis in axes)))
    for axis, values in zip(axes, np.transpose(points), strict=True):
        assert np.histogram(values[16:], 8, (axis.low, axis.high))[0].tolist() == [4] * 8
        assert np.count_nonzero(values[:8] == axis.high) == 4
    assert box_points(axes, 20, 0) == box_points(axes, 48, 0)[:20] != box_points(axes, 20, 1)


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        ({"controller.num.0": [40, 50]}, "only the truth may vary"),
        ({"loop.gian": [1, 2]}, "Did you mean gain"),
        ({"loop.gain": [2, 1]}, "low to high"),
        ({"loop.gain": [1, math.nan]}, "two finite numbers"),
        ({"loop.gain": [True, 2]}, "two finite numbers"),
        ({"loop.delay": [0, 4]}, "not a duration"),
        ({"loop.delay": ["0 s", "4 parsecs"]}, "not a duration"),
        ({"signals.temperature.noise": [-1, 1]}, "cannot be -1"),
    ],
)
def test_a_wrong_box_is_refused_by_its_key(box, cause):
    with pytest.raises(InputError, match=f'campaign.box."{next(iter(box))}".*{cause}'):
        box_axes(load_rig(TANK, {"campaign.box": box}))


def test_the_confidence_bound_leaves_five_percent_to_chance():
    assert lower_bound(59, 59) == pytest.approx(0.05 ** (1 / 59))
    assert lower_bound(0, 10) == 0
    rate = lower_bound(17, 20)
    assert sum(math.comb(20, k) * rate**k * (1 - rate) ** (20 - k) for k in range(17, 21)) == pytest.approx(0.05)


def test_only_real_effects_are_named():
    rng = np.random.default_rng(0)
    factors = {name: rng.random(100) for name in "abc"}
    found = effects(factors, factors["a"] - 3 * factors["c"] + 0.05 * rng.standard_normal(100))
    assert list(found) == ["c", "a"]
    assert found == pytest.approx({"c": -3, "a": 1}, abs=0.06)
    assert effects(factors, rng.standard_normal(100)) == effects(factors, np.full(100, 2.0)) == {}


def test_a_box_that_reaches_too_far_fails_and_its_worst_case_repeats(tmp_path, scheduler):
    box = {"campaign.box": {"loop.gain": [1, 2], "scenario.disturbance": [0, 1]}}
    result, summary, command = campaign(tmp_path, scheduler, 8, box)
    gains = [float(row["loop.gain"]) for row in table(tmp_path)]
    margins = [GAIN_DB - 20 * math.log10(gain) for gain in gains]
    assert [float(row["margins.gain_db"]) for row in table(tmp_path)] == pytest.approx(margins, abs=0.05)
    assert (result.verdict, summary.failed) == ("fail", sum(margin < 6 for margin in margins))
    assert summary.drivers["margins.gain_db"] == pytest.approx({"loop.gain": -6.02}, abs=0.1)
    assert read_result(tmp_path)["metrics"]["margins.gain_db"] == pytest.approx(GAIN_DB - 6.02, abs=0.05)

    _, verb, rig, *words = shlex.split(command)
    pairs = list(zip(words[::2], words[1::2], strict=True))
    overrides = {"fault": [], "require": GAIN} | parse_overrides(text for flag, text in pairs if flag == "--set")
    again = hil.run(rig, target=dict(pairs)["--target"], seed=int(dict(pairs)["--seed"]), overrides=overrides)
    assert (verb, again.metrics["margins.gain_db"]) == ("run", result.metrics["margins.gain_db"])


@pytest.mark.slow
def test_points_are_crossed_with_faults_and_targets(tmp_path, scheduler):
    bias = {"kind": "bias", "signal": "temperature", "value": 2.0}
    settled = {"id": "settled", "metric": "tracking.mean_abs_error", "max": 0.1, "window": ["6 min", "8 min"]}
    overrides = {"fault": [bias, {"kind": "reset", "at": "10 s"}], "require": [settled]}
    result, summary, command = campaign(tmp_path, scheduler, 1, overrides, ("model", "host"))
    verdicts = {
        "no fault": "pass",
        "fault 0 (temperature bias)": "fail",
        "fault 1 (reset)": "pass",
        "all faults": "fail",
    }
    expected = [(faults, target, verdict) for faults, verdict in verdicts.items() for target in ("model", "host")]
    assert [(row["faults"], row["target"], row["verdict"]) for row in table(tmp_path)] == expected
    assert (summary.pass_rate, summary.points_passed, summary.pass_rate_lower) == (0.5, 0, 0)
    assert result.requirements[0].value == pytest.approx(2, abs=0.01)
    assert parse_overrides(shlex.split(command)[-1:])["fault"][0] == bias


@pytest.mark.slow
def test_the_firmware_is_not_designed_again_for_each_truth(tmp_path, scheduler):
    estimator = {"law": "kalman", "estimates": ["temperature"]}
    overrides = {"estimator": estimator, "campaign.box": {"plant.num.0": [1.0, 2.0]}}
    _, _, command = campaign(tmp_path, scheduler, 2, overrides, ["host"])
    assert len({read_result(run)["target"]["identity"] for run in tmp_path.glob("runs/*")}) == 1
    # `hil run` would design this filter for the worst case's own plant.
    assert command.endswith("--runs 2 --seed 0 --target host --repeat 2")
    prepared = prepare(load_rig(TANK, overrides | {"fault": []}), 2, ["host"], 0, None)
    assert (prepared.plan(2).law, prepared.plan(2).rig.plant.num) == (prepared.design.kernel, [2.0])


def test_a_run_that_errs_is_counted(tmp_path, scheduler):
    result, summary, _ = campaign(tmp_path, scheduler, 1, targets=["model", "rtu:/nonexistent/port"])
    assert (result.verdict, summary.runs, summary.passed, summary.errors) == ("error", 2, 1, 1)
    assert result.requirements[0].verdict == "error"


def test_an_interrupted_campaign_resumes_and_may_grow(tmp_path, scheduler, monkeypatch):
    keep = store.keep

    def keep_two(*given):
        if len(stamps(tmp_path)) == 2:
            raise KeyboardInterrupt
        keep(*given)

    with monkeypatch.context() as patch:
        patch.setattr(store, "keep", keep_two)
        with pytest.raises(TargetError, match="after 2 of 3 runs"):
            campaign(tmp_path, scheduler, 3)
    assert read_result(tmp_path)["verdict"] == "error"
    before = stamps(tmp_path)
    result, summary, _ = campaign(tmp_path, scheduler, 4)
    assert (summary.runs, summary.errors) == (4, 0)
    assert before.items() < stamps(tmp_path).items()

    before = stamps(tmp_path)
    for other in ({"runs": 3}, {"runs": 4, "seed": 1}, {"runs": 4, "overrides": {"require.gain.min": 1}}):
        with pytest.raises(InputError, match="holds a"):
            campaign(tmp_path, scheduler, **other)
        assert read_result(tmp_path)["verdict"] == "error"
    with store.holding(tmp_path), pytest.raises(InputError, match="another campaign is running"):
        campaign(tmp_path, scheduler, 4)
    assert campaign(tmp_path, scheduler, 4)[0] == result
    assert stamps(tmp_path) == before


def test_a_device_is_used_by_one_run_at_a_time(tmp_path):
    """This one serves a single connection, so a second run would meet silence."""
    overrides = {"campaign.box": {"loop.gain": [0.5, 1]}, "target.boot": "0 s"}
    with on_socket(VendorPI()) as url:
        _, summary, _ = campaign(tmp_path, None, 2, overrides, [url, url.replace("127.0.0.1", "localhost")], VENDOR)
    assert (summary.runs, summary.passed) == (4, 4)
    assert summary.spread["margins.gain_db"].max == pytest.approx(GAIN_DB + 6.02, abs=0.1)


def test_a_finished_campaign_on_a_device_never_passes_for_the_next(tmp_path):
    with on_socket(device := VendorPI()) as url:
        assert campaign(tmp_path, None, 1, {}, [url], VENDOR)[0].passed
        device.gain = 3.0
        assert campaign(tmp_path, None, 1, {}, [url], VENDOR)[0].verdict == "fail"
    assert len(list(tmp_path.glob("runs.previous/*/result.json"))) == 1


def test_a_cluster_with_no_worker_does_not_hang(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_PATIENCE_S", 0.2)
    with threads(workers=0) as address, pytest.raises(TargetError, match="no worker"):
        campaign(tmp_path, address, 1)


def test_a_wrong_scheduler_or_no_dask(monkeypatch):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        pool.check_pool("somewhere")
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


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_digesters_corners_on_a_cluster_that_loses_a_worker_and_on_this_computer(tmp_path):
    command = ["campaign", "digester", "--target", "host", "--set", "target.timeout=10 s"]
    dask, loopback = [sys.executable, "-m", "dask"], ["--host", "127.0.0.1", "--no-dashboard"]
    loopback += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", "scheduler.json"]
    with ExitStack() as stack:
        stack.enter_context(started(*dask, "scheduler", "--port", 0, *loopback, cwd=tmp_path))
        worker = [*dask, "worker", "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path, *loopback]
        doomed, _ = (stack.enter_context(started(*worker, cwd=tmp_path)) for _ in range(2))
        wait_until((tmp_path / "scheduler.json").exists)
        with Client(scheduler_file=tmp_path / "scheduler.json", timeout=60) as client:
            client.wait_for_workers(2, timeout=200)
            address = client.scheduler.address
        far = [*command, "--runs", 16, "--scheduler", address, "--out", "far"]
        run = stack.enter_context(started(*HIL, *far, cwd=tmp_path))
        # A worker has the firmware as its child while it is in a run.
        wait_until(lambda: stamps(tmp_path / "far") and psutil.Process(doomed.pid).children())
        doomed.kill()
        assert run.wait(600) == 0
    worst = read_result(tmp_path / "far")["metrics"]
    margins = [worst["margins.gain_db"], worst["margins.phase_deg"], worst["margins.delay_s"] / 60]
    assert margins == pytest.approx([5.95, 53.8, 37.2], rel=0.01)

    near = [*command, "--runs", 5, "--workers", 2, "--out", "near"]
    with started(*HIL, *near, cwd=tmp_path, start_new_session=True, stderr=subprocess.PIPE) as run:
        wait_until(lambda: stamps(tmp_path / "near"))
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children()]
        hosts = {link.laddr.ip for one in family for link in one.net_connections() if link.status == "LISTEN"}
        os.killpg(run.pid, signal.SIGINT)
        assert b"Traceback" not in run.communicate(timeout=100)[1]
        assert (run.returncode, hosts) == (3, {"127.0.0.1"})
    before = stamps(tmp_path / "near")
    assert run_hil(*near, cwd=tmp_path).returncode == 0
    assert before.items() < stamps(tmp_path / "near").items()

    def untimed(folder):
        return [{key: cell for key, cell in row.items() if not key.endswith("_ms")} for row in table(tmp_path / folder)]

    assert untimed("near") == untimed("far")[:5]
