"""What the rig needs of any plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol


class ParameterError(ValueError):
    """A parameter makes no physical sense."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name, self.cause = name, cause

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"


class Plant(Protocol):
    """A process that advances one sample at a time."""

    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def outputs(self) -> tuple[str, ...]:
        """Every true value, the hidden ones included."""

    def read(self) -> Sequence[float]:
        """The outputs now, before the next inputs act."""

    def step(self, inputs: Sequence[float]) -> None:
        """Hold the inputs for one sample."""
