"""Sending runs to Dask: this computer's cores, or a cluster."""

from __future__ import annotations

import contextlib
import logging
import pickle
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import Any

from hil.core.errors import InputError
from hil.workflows.campaign.schedule import Run
from hil.workflows.campaign.work import Files, Job, lost_run
from targets.errors import TargetError
from targets.system.interrupts import children_ignoring_ctrl_c
from targets.system.toolchain import lacking

_SCHEDULER_ADDRESS = re.compile(r"((tcp|tls)://)?[^\s/]+:\d{1,5}")

# For reaching the scheduler, and for fetching a finished run from its worker.
_CONNECT_TIMEOUT_S = 10

# A campaign stops when its scheduler has been silent, or has had no worker, for this long.
CLUSTER_TIMEOUT_S = 30

# Workers come and go, so they are counted again this often.
_COUNT_INTERVAL_S = 1.0

# Short beside a run, so that no worker waits for its next one.
_POLL_INTERVAL_S = 0.02

# Runs in hand for each thread of the cluster. This bounds the memory, and what an interruption wastes.
_RUNS_PER_THREAD = 2

_NO_WEB_PAGES: dict[str, list[str]] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}


def check_pool(scheduler: str | None) -> None:
    """Raise unless the scheduler's address is well formed and Dask is installed."""
    if scheduler is not None and not _SCHEDULER_ADDRESS.fullmatch(scheduler):
        raise InputError(f"--scheduler {scheduler}: write tcp://HOST:PORT, as `dask scheduler` prints it")
    if missing := lacking("dask", "distributed"):
        raise TargetError(missing)


@contextlib.contextmanager
def dask_client(scheduler: str | None, workers: int | None, run_count: int) -> Iterator[Any]:
    """Connect to a scheduler. With none, start a private one on loopback, by default with a worker for each core."""
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        # What matters of Dask's own complaints is in the runs' results.
        logging.disable(logging.CRITICAL)
        stack.callback(logging.disable, logging.NOTSET)
        if scheduler is None:
            stack.enter_context(dask.config.set(_NO_WEB_PAGES))
            with children_ignoring_ctrl_c():
                cluster = LocalCluster(
                    n_workers=min(workers or CPU_COUNT, run_count),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="hilrig-")),
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(cluster)
        try:
            client = Client(scheduler or cluster, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError, OverflowError) as error:
            raise TargetError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        yield stack.enter_context(client)


def distribute(client: Any, job: Job, pending: Sequence[Run]) -> Iterator[tuple[Run, Files]]:
    """Yield each run once, as it finishes. Dask does a run again elsewhere if its worker dies."""

    # A local function travels by value, and its argument as bytes. So the scheduler never loads hilrig, and a worker
    # loads it in the task's thread: either would otherwise stop answering for as long as that takes.
    def task(packed: bytes) -> Any:
        from hil.workflows.campaign.work import do_run

        return do_run(*pickle.loads(packed))

    waiting = list(reversed(pending))
    running: dict[Any, Run] = {}
    threads = 0
    counted_at = 0.0
    had_worker_at = time.monotonic()
    while waiting or running:
        now = time.monotonic()
        if now - counted_at > _COUNT_INTERVAL_S:
            threads = _count_threads(client)
            counted_at = now
            if threads:
                had_worker_at = now
            elif now - had_worker_at > CLUSTER_TIMEOUT_S:
                raise TargetError(f"the Dask scheduler has had no worker for {CLUSTER_TIMEOUT_S} s")
        while waiting and len(running) < _RUNS_PER_THREAD * threads:
            run = waiting.pop()
            running[client.submit(task, pickle.dumps((job, run)), pure=False)] = run
        for future in [future for future in running if future.done()]:
            if files := _collect(future, job, running[future]):
                yield running.pop(future), files
        time.sleep(_POLL_INTERVAL_S)


def _count_threads(client: Any) -> int:
    try:
        by_worker = client.sync(client.scheduler.ncores, callback_timeout=CLUSTER_TIMEOUT_S)
    except (OSError, AttributeError, RuntimeError) as error:
        raise TargetError("the Dask scheduler is lost") from error
    return int(sum(by_worker.values()))


def _collect(future: Any, job: Job, run: Run) -> Files | None:
    """None if the result went down with its worker, and is being made again."""
    from distributed import KilledWorker

    try:
        return dict(future.result(timeout=_CONNECT_TIMEOUT_S))
    except TimeoutError:
        return None
    except KilledWorker:
        return lost_run(job, run, "every worker that was given this run died")
    except Exception as error:
        # A run reports its own errors, so this one is the cluster's, and the run is still to be done.
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise TargetError(f"the Dask cluster failed ({cause}). Its workers need this hilrig") from error
