"""The rig's own time and memory."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Row, hil_cost

_EXAMPLE = Path(__file__).parent.parent / "examples" / "own-controller.toml"
_EXACT = 'require=[{id = "exact", metric = "firmware.mismatches", max = 0}]'


def rows() -> Iterator[Row]:
    """Measure each figure."""
    seconds = min(hil_cost("--help").seconds for _ in range(3))
    yield Row("`hil --help`", f"{seconds:.2f} s", "0.5 s or less", seconds <= 0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        caches = ("HIL_CACHE", "ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
        for state, limit in (("empty", 60), ("warm", 15)):
            seconds = hil_cost("run", "digester", env={cache: str(folder / cache) for cache in caches}).seconds
            yield Row(
                f"`hil run digester`, every cache {state}", f"{seconds:.1f} s", f"{limit} s or less", seconds <= limit
            )

        common = ("run", _EXAMPLE, "--target", "host", "--out", folder, "--set", _EXACT, "--set")
        hil_cost(*common, "scenario.duration=10000 s", "--speed", 1000)
        metrics = json.loads((folder / "result.json").read_text())["metrics"]
        late_us = 1e3 * metrics["rig.lateness_p50_ms"]
        measured = f"{late_us:.1f} µs (worst {metrics['rig.lateness_max_ms']:.1f} ms)"
        yield Row("The rig's median lateness at 500 Hz on host", measured, "under 50 µs", late_us < 50)

        tenth, million = (hil_cost(*common, f"scenario.duration={2 * ticks} s") for ticks in (10**5, 10**6))
        report_mb = (folder / "report.html").stat().st_size / 1e6
        yield Row("Memory for a million ticks", f"{million.megabytes:.0f} MB", "under 400 MB", million.megabytes < 400)
        yield Row("Their report", f"{report_mb:.2f} MB", "under 5 MB", report_mb < 5)
        growth = (
            f"{tenth.seconds:.0f} s to {million.seconds:.0f} s, {tenth.megabytes:.0f} MB to {million.megabytes:.0f} MB"
        )
        yield Row("From 100,000 ticks to a million", growth)
