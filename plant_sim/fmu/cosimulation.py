"""Stepping an FMU that brings its own solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from plant_sim.fmu.instance import Instance
from plant_sim.plant import SimulationError


class CoSimulation:
    """Advances an initialised FMU in equal communication steps."""

    def __init__(
        self, instance: Instance, write_inputs: Callable[[Sequence[float]], None], step_s: float, substeps: int
    ) -> None:
        """Divide each step of `step_s` into this many communication steps."""
        self._do_step = instance.fmu.doStep
        self._write_inputs = write_inputs
        self._substeps = substeps
        self._substep_s = step_s / substeps
        self._substeps_done = 0

    def advance(self, inputs: Sequence[float], end_s: float) -> None:
        """Hold the inputs for one step, which ends at `end_s`."""
        self._write_inputs(inputs)
        for _ in range(self._substeps):
            # FMI 2 returns nothing. FMI 3 returns flags, of which the second asks to stop.
            flags = self._do_step(self._substeps_done * self._substep_s, self._substep_s)
            if flags and flags[1]:
                raise SimulationError("the model ended the simulation")
            self._substeps_done += 1
