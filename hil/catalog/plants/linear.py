"""What the linear plants share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hil.catalog.plant import PlantContext, PlantPorts, Process
from hil.catalog.plants.substeps import SubsteppedPlant
from hil.catalog.section import check_delay
from hil.core.arrays import FloatArray
from plant_sim.linear import LinearModel, LinearPlant, sample
from plant_sim.plant import Plant


def linear_process(
    context: PlantContext,
    ports: PlantPorts,
    simulated: LinearModel,
    design: LinearModel,
    initial: FloatArray | None = None,
) -> Process:
    """Prepare a linear plant.

    Args:
        context: Gives the sample time and the nominal values.
        ports: The plant's signals.
        simulated: The model that is run.
        design: The model that controllers are designed on.
        initial: The simulated model's first state. By default it starts in steady state.
    """
    sample_time_s = context.sample_time_s
    for delay_s in (*simulated.delays_s, *design.delays_s):
        check_delay("plant.delay", delay_s, sample_time_s)
    sampled = sample(simulated, sample_time_s)
    nominal_inputs = context.nominals(simulated.inputs)

    def plant_of(model: LinearModel) -> LinearPlant:
        state = 0.0 if initial is None else np.pad(initial, (0, model.system.nstates - len(initial)))
        return LinearPlant(model, nominal_inputs, context.nominals(model.outputs), state)

    def start(fractions: Mapping[str, float]) -> Plant:
        if not any(fractions.values()):
            return plant_of(sampled)
        if simulated.system.isdtime(strict=True):
            # A discrete model says nothing of the time between samples, so it is given each tick's mean input.
            return SubsteppedPlant(plant_of(sampled), 1, fractions, nominal_inputs)
        late = simulated.delayed({name: fraction * sample_time_s for name, fraction in fractions.items()})
        return plant_of(sample(late, sample_time_s))

    return Process(
        ports=ports, sample_time_s=sample_time_s, start=start, design_model=design, linear_simulation=sampled
    )
