"""The rig's own time and memory, beside the first release's."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Cost, Row, hil_cost
from benchmarks._first_release import first_release

_EXAMPLE = Path(__file__).parent.parent / "examples" / "own-controller.toml"
_EXACT = 'require=[{id = "exact", metric = "firmware.mismatches", max = 0}]'
_CACHES = ("HIL_CACHE", "ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")


def rows() -> Iterator[Row]:
    """Measure each figure."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _start_up(folder)
        on_host = ("run", _EXAMPLE, "--target", "host", "--out", folder, "--set", _EXACT, "--set")
        yield _lateness(folder, on_host)
        yield from _long_run(folder, on_host)


def time_row(what: str, today: Cost, first: Cost, goal: float) -> Row:
    """Compare one command's time with the first release's."""
    ratio = today.seconds / first.seconds
    measured = f"{ratio:.2f}× ({today.seconds:.1f} s against {first.seconds:.1f} s)"
    return Row(f"{what}, against the first release", measured, f"{goal:g}× or less", ratio <= goal)


def _start_up(folder: Path) -> Iterator[Row]:
    releases = [
        environment | {cache: str(folder / release / cache) for cache in _CACHES}
        for release, environment in (("today", {}), ("first", first_release()))
    ]
    cold = [hil_cost("run", "digester", env=environment) for environment in releases]
    yield time_row("`hil run digester` with every cache empty", cold[0], cold[1], 1)
    # The two take turns, so that a busy moment does not favour either.
    turns = [[hil_cost("run", "digester", env=environment) for environment in releases] for _ in range(3)]
    today, first = (min(costs, key=lambda cost: cost.seconds) for costs in zip(*turns, strict=True))
    yield time_row("`hil run digester`, warm", today, first, 0.35)


def _lateness(folder: Path, on_host: tuple[object, ...]) -> Row:
    hil_cost(*on_host, "scenario.duration=10000 s", "--speed", 1000)
    metrics = json.loads((folder / "result.json").read_text())["metrics"]
    late_us = 1e3 * metrics["rig.lateness_p50_ms"]
    measured = f"{late_us:.1f} µs (worst {metrics['rig.lateness_max_ms']:.1f} ms)"
    return Row("The rig's median lateness at 500 Hz on host", measured, "under 50 µs, 2.5% of a tick", late_us < 50)


def _long_run(folder: Path, on_host: tuple[object, ...]) -> Iterator[Row]:
    hil_cost(*on_host, "scenario.duration=20 min", env=first_release())
    first = hil_cost(*on_host, "scenario.duration=2000000 s", env=first_release())
    today = hil_cost(*on_host, "scenario.duration=2000000 s")
    yield time_row("A million ticks on host", today, first, 0.3)
    measured = f"{today.megabytes:.0f} MB against {first.megabytes:.0f} MB"
    yield Row("Their memory", measured, "no more", today.megabytes <= first.megabytes)
    report_mb = (folder / "report.html").stat().st_size / 1e6
    yield Row("Their report", f"{report_mb:.2f} MB", "under 5 MB", report_mb < 5)
