"""Models from other tools, as Functional Mock-up Units of FMI 2 or 3. FMPy calls their native code.

archive          The file, its variables and its hash. Reading it runs nothing
instance         A loaded and initialised FMU, behind one face for both versions
cosimulation     Steps an FMU that brings its own solver
model_exchange   Integrates one that brings only its equations
simulation       Either of those as a `Plant`
trial            Starts an FMU in a process of its own, where a crash does no harm
"""

from enum import StrEnum


class FmuError(ValueError):
    """The file is no FMU that can run here, or it lacks what was asked of it."""


class Interface(StrEnum):
    """Whose solver integrates the model: ours, or the FMU's."""

    MODEL_EXCHANGE = "model-exchange"
    CO_SIMULATION = "co-simulation"
