"""A campaign of digester runs with margins, on `host`. It takes about five minutes."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import psutil

from benchmarks import Cost, Row
from benchmarks._first_release import first_release
from benchmarks.rig import time_row


def rows(runs: int = 200, few: int = 80) -> Iterator[Row]:
    """Measure a campaign's time, what a second worker gains, and whether its memory grows with its runs."""
    # This fills the caches.
    _cost(runs=1, workers=1)
    _cost(runs=1, workers=1, env=first_release())
    whole = _cost(runs, workers=2)
    two_workers = _cost(few, workers=2)
    one_worker = _cost(few, workers=1)
    yield time_row(f"{runs} runs on two workers", whole, _cost(runs, workers=2, env=first_release()), 0.3)
    speedup = one_worker.seconds / two_workers.seconds
    yield Row(f"Two workers against one, {few} runs, start-up included", f"{speedup:.2f}×", "≥ 1.5×", speedup >= 1.5)
    growth = whole.megabytes / two_workers.megabytes
    measured = f"{two_workers.megabytes:.0f} MB, then {whole.megabytes:.0f} MB"
    yield Row(f"Peak memory of all processes: {few} runs, then {runs}", measured, "within 5%", growth < 1.05)


def _cost(runs: int, workers: int, env: dict[str, str] | None = None) -> Cost:
    """Memory is summed over the command and its workers, five times a second."""
    command = [sys.executable, "-P", "-m", "hil", "campaign", "digester", "--target", "host"]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        peak_bytes = 0
        process = psutil.Popen(
            [*command, f"--runs={runs}", f"--workers={workers}"],
            cwd=folder,
            env=os.environ | (env or {}),
            stdout=subprocess.DEVNULL,
        )
        while process.poll() is None:
            try:
                family = (process, *process.children())
                peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.2)
        if process.returncode:
            raise RuntimeError(f"a campaign of {runs} runs ended with {process.returncode}")
        return Cost(time.perf_counter() - started, peak_bytes / 1e6)
