"""A dead time of a fraction of a tick, for a plant that can only be stepped."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from hil.catalog.plant import PlantContext
from plant_sim.plant import Plant, Simulation

# A fraction that is a multiple of 1/n, for n up to this, is exact. Any other falls inside a substep, which is given
# the mean of its inputs. That keeps the mean delay exact, and errs by at most 0.31% at the Nyquist frequency.
MOST_SUBSTEPS = 20

# A fraction this near to the end of a substep, in substeps, falls on it.
_ON_THE_GRID = 1e-6


def substeps_for(fractions: Mapping[str, float]) -> int:
    """Return the fewest equal substeps in a tick at whose ends the delayed inputs change."""
    for count in range(1, MOST_SUBSTEPS):
        if all(abs(fraction * count - round(fraction * count)) < _ON_THE_GRID for fraction in fractions.values()):
            return count
    return MOST_SUBSTEPS


def start_in_substeps(
    simulate: Callable[[float], Simulation], context: PlantContext, fractions: Mapping[str, float]
) -> Plant:
    """Start a simulation in which each named input acts late by that fraction of a tick.

    Args:
        simulate: Starts the simulation, given the length of its step in seconds.
        context: Gives the length of a tick, and the inputs before the first one.
        fractions: By the name of the input.
    """
    substeps = substeps_for(fractions)
    simulation = simulate(context.sample_time_s / substeps)
    return SubsteppedPlant(simulation, substeps, fractions, context.nominals(simulation.inputs))


class SubsteppedPlant:
    """A `Plant` that steps a simulation several times a tick. A late input keeps its old value for the first few."""

    def __init__(
        self, simulation: Simulation, substeps: int, fractions: Mapping[str, float], nominal_inputs: Sequence[float]
    ) -> None:
        """Wrap a simulation whose step is a tick divided by `substeps`."""
        self.inputs = simulation.inputs
        self.outputs = simulation.outputs
        self._simulation = simulation
        self._previous = list(nominal_inputs)
        delays = [fractions.get(name, 0.0) * substeps for name in self.inputs]
        # For each substep, the share of it for which each input still has its previous value.
        self._shares = [[min(max(delay - substep, 0.0), 1.0) for delay in delays] for substep in range(substeps)]

    def read(self) -> Sequence[float]:
        """Return the outputs now."""
        return self._simulation.read()

    def step(self, inputs: Sequence[float]) -> None:
        """Advance by one tick."""
        for shares in self._shares:
            if any(shares):
                changes = zip(inputs, self._previous, shares, strict=True)
                self._simulation.step([new + share * (old - new) for new, old, share in changes])
            else:
                self._simulation.step(inputs)
        self._previous = list(inputs)

    def close(self) -> None:
        """Close the simulation, if it can be closed."""
        if close := getattr(self._simulation, "close", None):
            close()
