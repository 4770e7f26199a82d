"""`make bench`. Each module has `rows()`, which measures and yields `Row`s."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

# A child's peak memory starts at its parent's, so a small process starts each command, and reports on it.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(status, time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Row:
    """One measured figure, and its goal."""

    what: str
    measured: str
    goal: str = ""
    met: bool | None = None


@dataclass(frozen=True)
class Cost:
    """What one command took."""

    seconds: float
    megabytes: float
    """Peak resident memory."""


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of a few times, in seconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def hil_cost(*arguments: object, status: int = 0, env: dict[str, str] | None = None) -> Cost:
    """Measure one `hil` command, run in an empty folder. It must end with `status`."""
    command = [sys.executable, "-P", "-m", "hil", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, *command]
        done = subprocess.run(launcher, cwd=folder, capture_output=True, text=True, env=os.environ | (env or {}))
    ending, seconds, peak_memory = done.stdout.split()
    if int(ending) != status:
        raise RuntimeError(f"{' '.join(command)} ended with {ending}:\n{done.stderr}")
    return Cost(float(seconds), int(peak_memory) / (1e6 if sys.platform == "darwin" else 1e3))
