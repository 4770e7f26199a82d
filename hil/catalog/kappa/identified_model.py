"""The digester's identified model, kept in the cache."""

from __future__ import annotations

import io
from pathlib import Path

import control
import numpy as np

import plant_sim
from plant_sim.identify.subspace import Identified
from plant_sim.kappa.experiment import Experiment, Findings, run_experiment
from plant_sim.kappa.simulation import KAPPA
from plant_sim.linear import LinearModel
from targets.system.cache import cached

# Part of the cache's key. They are read at import, so that they are the code that runs, even if the files change later.
_SOURCES = [
    path.read_bytes()
    for part in ("identify", "kappa")
    for path in sorted(Path(plant_sim.__file__).parent.glob(f"{part}/*.py"))
]


def findings(experiment: Experiment) -> Findings:
    """Run the experiment, unless the cache holds its findings."""
    names = tuple(experiment.steps)
    content = cached("kappa-model", repr((experiment, _SOURCES)), lambda: _packed(run_experiment(experiment)))
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        system = control.ss(stored["A"], stored["B"], stored["C"], 0, experiment.sample_time_s)
        model = LinearModel(system, names, (KAPPA,), tuple(stored["delays_s"].tolist()))
        curvatures = dict(zip(names[1:], map(tuple, stored["curvatures"].tolist()), strict=True))
        return Findings(Identified(model, np.zeros(len(names)), np.zeros(1)), curvatures, stored["unseen"])


def _packed(found: Findings) -> bytes:
    buffer = io.BytesIO()
    model = found.linear.model
    matrices = {"A": model.system.A, "B": model.system.B, "C": model.system.C}
    np.savez(buffer, delays_s=model.delays_s, curvatures=[*found.curvatures.values()], unseen=found.unseen, **matrices)
    return buffer.getvalue()
