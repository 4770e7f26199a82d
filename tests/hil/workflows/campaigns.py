"""Small campaigns in this process, on a Dask scheduler of threads."""

import contextlib
from pathlib import Path

from distributed import LocalCluster

from hil.rigfile.load import load_rig
from hil.workflows.campaign.conduct import conduct
from hil.workflows.campaign.folder import claimed
from hil.workflows.campaign.prepare import prepare
from tests.support import ROOT

TANK = ROOT / "tests/formats/1/rig.toml"
TWO_CASES = Path(__file__).with_name("two-cases.toml")
ONLY_GAIN_MARGIN = {"fault": [], "require": [{"id": "gain", "metric": "margins.gain_db", "min": 6}]}


@contextlib.contextmanager
def thread_cluster(workers=1):
    """Start a scheduler on loopback, and give its address."""
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        memory_limit=0,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address


def campaign(folder, scheduler, runs, overrides=None, targets=("model",), rig=TANK, seed=0):
    """Do what `hil campaign` does. A rig of one loop is stripped to its gain margin."""
    stripped = {} if rig == TWO_CASES else ONLY_GAIN_MARGIN
    with claimed(folder):
        prepared = prepare(load_rig(rig, stripped | (overrides or {})), runs, targets, seed, None)
        return conduct(prepared, folder, print, scheduler)
