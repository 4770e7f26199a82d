"""The model that `hil identify` chooses, against `nfoursid`'s, on the logs of DaISy (De Moor, ed., KU Leuven)."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks import Row
from plant_sim.identify.excitation import last_third_start
from plant_sim.identify.feedback import inputs_acting_within_the_row
from plant_sim.identify.selection import select_model
from plant_sim.identify.subspace import fit_pct

_PEER_ORDER = 6
_PEER_BLOCK_ROWS = 15

# Each file's input and output columns, from 0, as its description gives them.
_COLUMNS = {
    "evaporator": (range(3), range(3, 6)),
    "exchanger": ([1], [2]),
    "winding": (range(5), [5, 6]),
    "glassfurnace": (range(1, 4), range(4, 10)),
    "steamgen": (range(1, 5), range(5, 9)),
    "CD_player_arm": ([0, 1], [2, 3]),
    "powerplant": (range(1, 6), range(6, 9)),
    "destill": (range(1, 6), range(21, 24)),
    "dryer": ([0], [1]),
    "dryer2": ([1, 2, 3], [4, 5, 6]),
    "cstr": ([1], [2, 3]),
    "pHdata": ([1, 2], [3]),
    "thermic_res_wall": ([0, 1], [2]),
    "heating_system": ([1], [2]),
    "ballbeam": ([0], [1]),
    "flutter": ([0], [1]),
    "robot_arm": ([0], [1]),
}


def daisy_rows(folder: Path) -> Iterator[Row]:
    """Compare the worst output's fit on the last third, for each log that the folder has."""
    for name, (inputs, outputs) in _COLUMNS.items():
        path = folder / f"{name}.dat"
        if path.exists():
            table = np.loadtxt(path)
            yield _compared(name, table[:, list(inputs)], table[:, list(outputs)])


def _compared(name: str, u: np.ndarray, y: np.ndarray) -> Row:
    split = last_third_start(len(u))
    inputs = [f"u{column}" for column in range(u.shape[1])]
    outputs = [f"y{column}" for column in range(y.shape[1])]
    theirs = _peer_fit_pct(u, y, inputs, outputs)

    early = inputs_acting_within_the_row(u, y)
    u[:-1, early] = u[1:, early]
    chosen = select_model(u, y, 1.0, inputs, outputs)
    ours = float(fit_pct(y[split:], chosen.run[split:]).min())
    what = f"DaISy's {name}, on the last third"
    measured = f"{ours:.1f}%, against {theirs:.3g}%"
    if not chosen.held_out:
        return Row(what, f"{measured}. No comparison: with few moves, our model was fitted to that third too")
    return Row(what, measured, "at most one point less", not ours < theirs - 1)


def _peer_fit_pct(u: np.ndarray, y: np.ndarray, inputs: Sequence[str], outputs: Sequence[str]) -> float:
    """Fit the first two thirds, scaled to zero mean and unit variance, and run on from the start."""
    split = last_third_start(len(u))
    u, y = ((values - values[:split].mean(axis=0)) / values[:split].std(axis=0) for values in (u, y))
    frame = pd.DataFrame(np.hstack([u, y])[:split], columns=[*inputs, *outputs])
    # A short log has too few columns for a taller Hankel matrix.
    block_rows = min(_PEER_BLOCK_ROWS, split // (2 * frame.shape[1] + 3))
    peer_class = importlib.import_module("nfoursid.nfoursid").NFourSID
    peer = peer_class(frame, output_columns=outputs, input_columns=inputs, num_block_rows=block_rows)
    peer.subspace_identification()
    model = peer.system_identification(rank=_PEER_ORDER)[0]
    # Its model may be unstable.
    with np.errstate(over="ignore", invalid="ignore"):
        run = signal.dlsim((model.a, model.b, model.c, model.d, 1), u)[1]
        return float(fit_pct(y[split:], run[split:]).min())
