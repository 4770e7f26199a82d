"""What the rig needs of any plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol


class ParameterError(ValueError):
    """A parameter makes no physical sense."""

    def __init__(self, name: str, cause: str) -> None:
        """Blame the parameter of this name."""
        super().__init__(name, cause)
        self.name = name
        self.cause = cause

    def __str__(self) -> str:
        """Return the name and the cause."""
        return f"{self.name}: {self.cause}"


class SimulationError(RuntimeError):
    """The plant's own solver could not go on. That is no verdict on the controller."""


class Simulation(Protocol):
    """A process that advances one sample at a time."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the values that `step` takes."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the values that `read` gives: every true value, the hidden ones included."""

    def read(self) -> Sequence[float]:
        """Return the outputs now, before the next inputs act."""

    def step(self, inputs: Sequence[float]) -> None:
        """Hold the inputs for one sample."""


class Plant(Simulation, Protocol):
    """A simulation as the rig runs it: started for one case, and closed after it."""

    def close(self) -> None:
        """Release whatever it holds, such as a file or another program."""
