"""What the linear plants share."""

from __future__ import annotations

from collections.abc import Sequence

from hil.catalog.plants import Process
from hil.rigfile.rig import Rig
from plant_sim.linear import LinearModel, LinearPlant, sample


def linear_process(rig: Rig, truth: LinearModel, design: LinearModel, measured: Sequence[str] = ()) -> Process:
    """The first input is the actuator, and the first output is measured and controlled."""
    for delay_s in (*truth.delays_s, *design.delays_s):
        rig.check_delay("plant.delay", delay_s)
    sampled = sample(truth, rig.sample_time)
    rests = [[rig.rest(name) for name in names] for names in (truth.inputs, truth.outputs)]
    return Process(
        lambda: LinearPlant(sampled, rests[0], rests[1]),
        truth.inputs,
        truth.outputs,
        sensors=(truth.outputs[0], *measured),
        actuator=truth.inputs[0],
        controlled=truth.outputs[0],
        design_model=design,
        truth_model=sampled,
    )
