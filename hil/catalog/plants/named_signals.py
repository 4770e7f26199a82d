"""The ports of a plant whose signals the rig file names."""

from __future__ import annotations

from collections.abc import Sequence

from hil.catalog.plant import PlantPorts
from hil.core.errors import KeyProblem, nearest


def named_ports(inputs: Sequence[str], outputs: Sequence[str], measured: Sequence[str] = ()) -> PlantPorts:
    """Return the ports. Without `[loops]`, the first input and output are the loop's, and `measured` is also sent."""
    if not (inputs and outputs):
        raise KeyProblem("plant", "needs an input and an output")
    others = [*inputs[1:], *outputs[1:]]
    for name in measured:
        if name not in others:
            raise KeyProblem("plant.measured", f"{name} is no further input or output. {nearest(name, others)}")
    return PlantPorts(tuple(inputs), tuple(outputs), (outputs[0], *measured), actuator=inputs[0], controlled=outputs[0])
