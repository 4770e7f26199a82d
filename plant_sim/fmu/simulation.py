"""An FMU as a plant."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fmpy.fmi1 import FMICallException

from plant_sim.fmu import FmuError, Interface
from plant_sim.fmu.archive import Archive
from plant_sim.fmu.cosimulation import CoSimulation
from plant_sim.fmu.instance import Instance, Value
from plant_sim.fmu.model_exchange import ModelExchange, has_solver
from plant_sim.plant import SimulationError

# Margins are measured with small signals about a large operating point, so the usual 1e-4 would drown them.
DEFAULT_TOLERANCE = 1e-8


@dataclass(frozen=True, kw_only=True)
class FmuModel:
    """An FMU, and how it is to be simulated.

    Attributes:
        archive: The FMU.
        interface: Whose solver to use.
        inputs: For each input signal, the name of its variable.
        outputs: Likewise for each output.
        start_values: Parameters, and the inputs' first values, by the variable's name.
        tolerance: The solver's relative tolerance.
    """

    archive: Archive
    interface: Interface
    inputs: Mapping[str, str] = field(default_factory=dict)
    outputs: Mapping[str, str] = field(default_factory=dict)
    start_values: Mapping[str, Value] = field(default_factory=dict)
    tolerance: float = DEFAULT_TOLERANCE


def choose_interface(archive: Archive, wanted: Interface | None) -> Interface:
    """Prefer model exchange, whose error is under our control. Raise `FmuError` if the choice cannot run here."""
    offered = archive.interfaces
    can_exchange = Interface.MODEL_EXCHANGE in offered and (has_solver() or Interface.CO_SIMULATION not in offered)
    interface = wanted or (Interface.MODEL_EXCHANGE if can_exchange else Interface.CO_SIMULATION)
    archive.check_binary(interface)
    if interface is Interface.MODEL_EXCHANGE and not has_solver():
        raise FmuError(
            f"FMPy has no solver for model exchange on this computer. Export {archive.name} for co-simulation"
        )
    return interface


class FmuPlant:
    """A running FMU. Making one raises `FmuError` if it cannot start, and `step` raises `SimulationError`."""

    def __init__(self, model: FmuModel, step_s: float, substeps: int = 1) -> None:
        """Start the model at time 0. In co-simulation each step is made of `substeps` communication steps."""
        self.inputs = tuple(model.inputs)
        self.outputs = tuple(model.outputs)
        self._step_s = step_s
        self._steps_done = 0
        self._instance = instance = Instance(model.archive, model.interface)
        variables = model.archive.variables
        self._read_outputs = instance.reader([variables[name] for name in model.outputs.values()])
        write_inputs = instance.writer([variables[name] for name in model.inputs.values()])
        self._solver: ModelExchange | CoSimulation
        try:
            instance.initialise(model.start_values, model.tolerance)
            if model.interface is Interface.MODEL_EXCHANGE:
                self._solver = ModelExchange(instance, write_inputs, step_s, model.tolerance)
            else:
                self._solver = CoSimulation(instance, write_inputs, step_s, substeps)
            self._fetch_outputs()
        except (FMICallException, SimulationError) as error:
            instance.close()
            raise FmuError(f"{model.archive.name} cannot be initialised: {instance.explain(error)}") from error

    def read(self) -> Sequence[float]:
        """Return the outputs now, before the next inputs act."""
        return self._values

    def step(self, inputs: Sequence[float]) -> None:
        """Hold the inputs for one step."""
        try:
            self._solver.advance(inputs, (self._steps_done + 1) * self._step_s)
            self._fetch_outputs()
        except (FMICallException, SimulationError) as error:
            instance = self._instance
            start_s = self._steps_done * self._step_s
            text = f"{instance.archive.name} failed in the step from {start_s:.9g} s: {instance.explain(error)}"
            raise SimulationError(text) from error
        self._steps_done += 1

    def close(self) -> None:
        """Free the FMU, and remove its files."""
        self._instance.close()

    def _fetch_outputs(self) -> None:
        self._values = self._read_outputs()
        if any(map(math.isnan, self._values)):
            name = next(name for name, value in zip(self.outputs, self._values, strict=True) if math.isnan(value))
            raise SimulationError(f"{name} is not a number")
