"""Loads an FMU, takes one step, and prints `SURVIVED`. Arguments: its path, and an interface."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path

from plant_sim.fmu import FmuError, Interface
from plant_sim.fmu.archive import Archive
from plant_sim.fmu.simulation import FmuModel, FmuPlant
from plant_sim.plant import SimulationError

SURVIVED = "the FMU survived its trial"

# Any length will do. A short one is quick.
_STEP_S = 1e-3


def main(path: str, interface: str) -> None:
    """Run the trial. An error is no crash: the rig meets it again, and reports it."""
    with contextlib.suppress(FmuError, SimulationError):
        model = FmuModel(archive=Archive(Path(path)), interface=Interface(interface))
        with contextlib.closing(FmuPlant(model, _STEP_S)) as plant:
            plant.step([])
    print(SURVIVED)


if __name__ == "__main__":
    main(*sys.argv[1:])
