"""A campaign of digester runs with margins, on `host`. It takes about five minutes."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import psutil

from benchmarks import Cost, Row


def rows(runs: int = 200, few: int = 80) -> Iterator[Row]:
    _cost(1, 1)  # fills the caches
    whole, two, one = _cost(runs, 2), _cost(few, 2), _cost(few, 1)
    yield Row(f"{runs} runs on two workers", f"{whole.seconds:.0f} s", "< 300 s", whole.seconds < 300)
    speedup = one.seconds / two.seconds
    yield Row(f"Two workers against one, {few} runs, start-up included", f"{speedup:.2f}×", "≥ 1.5×", speedup >= 1.5)
    growth = whole.megabytes / two.megabytes
    measured = f"{two.megabytes:.0f} MB, then {whole.megabytes:.0f} MB"
    yield Row(f"Peak memory of all processes: {few} runs, then {runs}", measured, "within 5%", growth < 1.05)


def _cost(runs: int, workers: int) -> Cost:
    """Memory is summed over the command and its workers, five times a second."""
    command = [sys.executable, "-P", "-m", "hil", "campaign", "digester", "--target", "host"]
    with tempfile.TemporaryDirectory() as folder:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [*command, f"--runs={runs}", f"--workers={workers}"], cwd=folder, stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            try:
                peak = max(peak, sum(member.memory_info().rss for member in (process, *process.children())))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.2)
        if process.returncode:
            raise RuntimeError(f"a campaign of {runs} runs ended with {process.returncode}")
        return Cost(time.perf_counter() - started, peak / 1e6)
