"""How soon the report of a million ticks opens, and what the live view costs a tick. It needs chromium."""

from __future__ import annotations

import json
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks import Row, hil_cost

_EXAMPLE = Path(__file__).parent.parent / "examples" / "own-controller.toml"

# Noise leaves no stretch of a curve constant, which is the worst case for a page's size.
_NOISY_MILLION = ("scenario.duration=2000000 s", "signals.temperature.noise=0.1")
_REAL_TIME = ("scenario.duration=10000 s", 'require=[{id = "exact", metric = "firmware.mismatches", max = 0}]')

_OPEN_GOAL_S = 2


def rows() -> Iterator[Row]:
    """Measure each figure."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        hil_cost("run", _EXAMPLE, "--target", "model", "--out", folder, *_assignments(_NOISY_MILLION))
        yield opening_row(folder / "report.html")
        yield lateness_row(folder)


def opening_row(report: Path) -> Row:
    """Time a page from the request until every plot that is not folded away has been drawn."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"]).new_page()
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable")
        started = time.perf_counter()
        page.goto(report.as_uri())
        page.evaluate("Report.ready")
        wall_s = time.perf_counter() - started
        metrics = {metric["name"]: metric["value"] for metric in tools.send("Performance.getMetrics")["metrics"]}
    megabytes = report.stat().st_size / 1e6
    measured = f"{wall_s:.1f} s, and {metrics['ProcessTime']:.1f} s of the page's processor time; {megabytes:.1f} MB"
    return Row("Opening the report of a million noisy ticks", measured, f"{_OPEN_GOAL_S} s", wall_s <= _OPEN_GOAL_S)


def lateness_row(folder: Path) -> Row:
    """Compare the rig's timekeeping at 500 Hz with the live view and without."""
    texts = []
    for flags in (["--live"], []):
        # A computer that is too busy for that rate gives no verdict, and the benchmark stops.
        hil_cost(
            "run", _EXAMPLE, "--target", "host", "--speed", 1000, "--out", folder, *_assignments(_REAL_TIME), *flags
        )
        metrics = json.loads((folder / "result.json").read_text())["metrics"]
        texts.append(
            f"median {1e3 * metrics['rig.lateness_p50_ms']:.1f} µs, worst {metrics['rig.lateness_max_ms']:.1f} ms"
        )
    return Row("The rig's lateness at 500 Hz with `--live`; without", "; ".join(texts))


def _assignments(settings: tuple[str, ...]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]
