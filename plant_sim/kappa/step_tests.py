"""A design model with several inputs and outputs, from one small step each way in each input of the digester."""

from __future__ import annotations

import math
from collections.abc import Sequence

import control
import numpy as np

from plant_sim.kappa.digester import Floats
from plant_sim.kappa.experiment import Experiment
from plant_sim.kappa.simulation import DigesterPlant
from plant_sim.linear import LinearModel

# A step is this fraction of the experiment's largest, which keeps the response nearly linear.
_STEP_FRACTION = 0.1

# A response is followed for this many residence times, after which it has settled.
_RESIDENCES = 3


def step_response_model(experiment: Experiment, outputs: Sequence[str]) -> LinearModel:
    """Build the finite impulse response model from the experiment's inputs to these outputs."""
    samples = math.ceil(_RESIDENCES * experiment.residence_samples)
    steps = []
    for name, largest in experiment.steps.items():
        size = _STEP_FRACTION * largest
        up, down = (_response(experiment, name, change, outputs, samples) for change in (size, -size))
        steps.append((up - down).T / (2 * size))

    # Each output is the head of a queue that holds what the inputs so far will add to it.
    impulses = np.diff(steps, prepend=0)
    A = np.kron(np.eye(len(outputs)), np.eye(samples, k=1))
    B = impulses.reshape(len(steps), -1).T
    C = np.kron(np.eye(len(outputs)), np.eye(1, samples))
    system = control.ss(A, B, C, 0, experiment.sample_time_s)
    return LinearModel(system, tuple(experiment.steps), tuple(outputs), delays_s=(0.0,) * len(steps))


def _response(experiment: Experiment, name: str, change: float, outputs: Sequence[str], samples: int) -> Floats:
    """Return the outputs after each sample of a step in one input."""
    plant = DigesterPlant(experiment.digester, experiment.operating_point, experiment.sample_time_s)
    inputs = [experiment.operating_point[other] + (change if other == name else 0.0) for other in plant.inputs]
    readings = []
    for _ in range(samples):
        plant.step(inputs)
        readings.append(plant.read())
    return np.array(readings)[:, [plant.outputs.index(output) for output in outputs]]
