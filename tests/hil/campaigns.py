"""Small campaigns in this process, on a Dask scheduler of threads."""

import contextlib

from distributed import LocalCluster

from hil.rigfile.load import load_rig
from hil.workflows.campaign.conduct import conduct, prepare
from hil.workflows.campaign.folder import holding
from tests.support import ROOT

TANK = ROOT / "tests/formats/1/rig.toml"
GAIN = [{"id": "gain", "metric": "margins.gain_db", "min": 6}]


@contextlib.contextmanager
def threads(workers=1):
    """Gives the scheduler's address."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, memory_limit=0, **options) as cluster:
        yield cluster.scheduler_address


def campaign(folder, scheduler, runs, overrides=None, targets=("model",), rig=TANK, seed=0, say=lambda _: None):
    """Gives the result, the summary, and the command for the worst case."""
    with holding(folder):
        prepared = prepare(load_rig(rig, {"fault": [], "require": GAIN} | (overrides or {})), runs, targets, seed, None)
        return conduct(prepared, folder, say, scheduler)
