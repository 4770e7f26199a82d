"""Identification: a long log through the command, the band's coverage, and models beside the `nfoursid` package.

`HIL_DAISY` names a folder of the DaISy collection's `.dat` files, which are not ours to distribute.
"""

from __future__ import annotations

import importlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks import Row, best_time, hil_cost
from benchmarks._daisy import daisy_rows
from benchmarks._step_tests import coverage_rows
from hil.storage.logs import MAX_BYTES
from plant_sim.identify.subspace import fit_pct, free_run, identify

_PEER = "nfoursid==1.0.2"
# Both tools are given the plant's true order and the same horizon.
_ORDER = 4
_BLOCK_ROWS = 15
_COLUMNS = ("--input", "steam", "--output", "outlet")


def rows() -> Iterator[Row]:
    """Measure each figure of this benchmark."""
    with tempfile.TemporaryDirectory() as name:
        yield from _long_logs(Path(name))
        yield from coverage_rows()
        yield from _beside_peer(Path(name))


def _experiment(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Random steps into a plant of order four, with noise on its output."""
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(-1, 1, samples // 5 + 1), 5)[:samples]
    den = np.poly([0.92, 0.7, 0.6 + 0.3j, 0.6 - 0.3j]).real
    return u, signal.lfilter([0, den.sum()], den, u) + 0.02 * random.standard_normal(samples)


def _long_logs(folder: Path) -> Iterator[Row]:
    costs = []
    for samples in (100_000, 1_000_000):
        u, y = _experiment(samples)
        stamps = pd.date_range("2024-01-01", periods=samples, freq="10s")
        table = pd.DataFrame({"time": stamps, "steam": 160 + u, "outlet": 150 + y})
        table.to_csv(folder / "log.csv", index=False, float_format="%.4f")
        costs.append(hil_cost("identify", folder / "log.csv", *_COLUMNS))
    short, long = costs
    yield Row(
        "hil identify, 100,000 dated rows",
        f"{short.seconds:.1f} s, {short.megabytes:.0f} MB",
        "under 20 s and 1 GB",
        short.seconds < 20 and short.megabytes < 1000,
    )
    time_ratio = long.seconds / short.seconds
    memory_ratio = long.megabytes / short.megabytes
    growth = f"{time_ratio:.1f}× the time, {memory_ratio:.1f}× the memory"
    yield Row("Ten times the rows", growth, "10× or less", max(time_ratio, memory_ratio) <= 10)
    os.truncate(folder / "log.csv", MAX_BYTES + 1)
    refusal = hil_cost("identify", folder / "log.csv", *_COLUMNS, status=2)
    yield Row("A log past the size limit", f"refused in {refusal.seconds:.2f} s", "under 2 s", refusal.seconds < 2)


def _beside_peer(folder: Path) -> Iterator[Row]:
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(folder), _PEER]
    if subprocess.run(install, capture_output=True).returncode:
        yield Row("Subspace identification, against nfoursid", f"not measured: pip cannot install {_PEER}", "", False)
        return
    sys.path.insert(0, str(folder))
    logs = {"a generated log of 3,000 rows": _experiment(3000)}
    if public := os.environ.get("HIL_PUBLIC_DATA"):
        logs["the hair dryer"] = tuple(np.loadtxt(Path(public, "hair-dryer.dat")).T)
    for name, (u, y) in logs.items():
        yield from _compared(name, u, y)
    if daisy := os.environ.get("HIL_DAISY"):
        yield from daisy_rows(Path(daisy))
    else:
        yield Row("The DaISy logs, against nfoursid", "not measured: HIL_DAISY names no folder")


def _compared(name: str, u: np.ndarray, y: np.ndarray) -> Iterator[Row]:
    """Both train on the first two thirds, at one order and horizon and with no dead time, and run on from the start."""
    peer_class = importlib.import_module("nfoursid.nfoursid").NFourSID
    split = 2 * len(u) // 3
    u = u - u[:split].mean()
    y = y - y[:split].mean()
    frame = pd.DataFrame({"u": u[:split], "y": y[:split]})

    def theirs():
        peer = peer_class(frame, output_columns=["y"], input_columns=["u"], num_block_rows=_BLOCK_ROWS)
        peer.subspace_identification()
        return peer.system_identification(rank=_ORDER)[0]

    def ours():
        return identify(u[:split], y[:split], 1.0, ["u"], ["y"], order=_ORDER, delays=[0], refine=False)

    model = theirs()
    their_fit = fit_pct(y[split:], signal.dlsim((model.a, model.b, model.c, model.d, 1), u)[1][split:])[0]
    our_fit = fit_pct(y[split:], free_run(ours(), u)[split:])[0]
    ratio = best_time(theirs, 9) / best_time(ours, 9)
    yield Row(f"Subspace identification of {name}, against nfoursid", f"{ratio:.1f}× as fast", "3× or more", ratio >= 3)
    fits = f"{our_fit:.1f}%, against {their_fit:.1f}%"
    yield Row("Its fit on the last third", fits, "at most half a point less", bool(our_fit >= their_fit - 0.5))
