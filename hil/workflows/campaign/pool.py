"""Sending runs to Dask: this computer's cores, or a cluster."""

from __future__ import annotations

import contextlib
import logging
import pickle
import re
import signal
import tempfile
import time
from collections.abc import Iterator, Sequence
from multiprocessing import resource_tracker
from typing import Any

from hil.core.errors import InputError
from hil.workflows.campaign.cases import Case
from hil.workflows.campaign.work import Files, Job, erred
from targets.errors import TargetError
from targets.system.toolchain import lacking

_ADDRESS = re.compile(r"((tcp|tls)://)?[^\s/]+:\d{1,5}")
_CONNECT_S, _PATIENCE_S, _CENSUS_S, _POLL_S = 10, 30, 1.0, 0.02
_QUEUED = 2
"""Runs in hand for each thread of the cluster. It bounds the memory, and what an interruption wastes."""
_NO_PAGES: dict[str, list[str]] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}


def check_pool(scheduler: str | None) -> None:
    if scheduler is not None and not _ADDRESS.fullmatch(scheduler):
        raise InputError(f"--scheduler {scheduler}: write tcp://HOST:PORT, as `dask scheduler` prints it")
    if missing := lacking("dask", "distributed"):
        raise TargetError(missing)


@contextlib.contextmanager
def dask_client(scheduler: str | None, workers: int | None, most: int) -> Iterator[Any]:
    """With no scheduler, a private one on loopback with a process a core, and no more than `most`."""
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        # What matters of Dask's own complaints is in the runs' results.
        logging.disable(logging.CRITICAL)
        stack.callback(logging.disable, logging.NOTSET)
        if scheduler is None:
            stack.enter_context(dask.config.set(_NO_PAGES))
            with _deaf_to_interrupts():
                cluster = LocalCluster(
                    n_workers=min(workers or CPU_COUNT, most),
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
            client = Client(scheduler or cluster, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, OverflowError) as error:
            raise TargetError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        yield stack.enter_context(client)


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Workers that start in here inherit the mask. Ctrl-C then reaches only the command, which ends them in order."""
    # This helper of multiprocessing would lift the mask if it started later.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def distribute(client: Any, job: Job, pending: Sequence[Case]) -> Iterator[tuple[Case, Files]]:
    """Each case once, as it finishes. Dask runs a case again elsewhere if its worker dies."""

    # A local function travels by value, and its argument as bytes. So the scheduler never loads hilrig, and a worker
    # loads it in the task's thread: either would otherwise stop answering for as long as that takes.
    def run(packed: bytes) -> Any:
        from hil.workflows.campaign.work import run_case

        return run_case(*pickle.loads(packed))

    waiting, running = list(reversed(pending)), dict[Any, Case]()
    threads, counted_at, staffed_at = 0, 0.0, time.monotonic()
    while waiting or running:
        if (now := time.monotonic()) - counted_at > _CENSUS_S:
            threads, counted_at = _threads(client), now
            staffed_at = now if threads else staffed_at
            if now - staffed_at > _PATIENCE_S:
                raise TargetError(f"the Dask scheduler has had no worker for {_PATIENCE_S} s")
        while waiting and len(running) < _QUEUED * threads:
            case = waiting.pop()
            running[client.submit(run, pickle.dumps((job, case)), pure=False)] = case
        for future in [future for future in running if future.done()]:
            if files := _collect(future, job, running[future]):
                yield running.pop(future), files
        time.sleep(_POLL_S)


def _threads(client: Any) -> int:
    try:
        return int(sum(client.sync(client.scheduler.ncores, callback_timeout=_PATIENCE_S).values()))
    except (OSError, AttributeError, RuntimeError) as error:
        raise TargetError("the Dask scheduler is lost") from error


def _collect(future: Any, job: Job, case: Case) -> Files | None:
    """None if the result went down with its worker, and is being made again."""
    from distributed import KilledWorker

    try:
        return dict(future.result(timeout=_CONNECT_S))
    except TimeoutError:
        return None
    except KilledWorker:
        return erred(job, case, "every worker that was given this run died")
    except Exception as error:
        # A run reports its own errors, so this one is the cluster's, and the run is still to be done.
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise TargetError(f"the Dask cluster failed ({cause}). Its workers need this hilrig") from error
