"""A controller's model of a digester, identified from random steps on it.

Small steps give the linear model, since the digester's curvature would blur it. Large steps that
the fit has not seen then score it. Last, each disturbance takes large steps while the actuator
counters it, as a controller would: what is left of Kappa gives that disturbance's nonlinear terms.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from plant_sim.identify import DataError
from plant_sim.identify.subspace import Identified, fit_pct, free_run, identify
from plant_sim.kappa.digester import Digester, Floats
from plant_sim.kappa.simulation import KAPPA, DigesterPlant, residence_min
from plant_sim.plant import ParameterError

_SMALL = 0.1
"""Of a large step."""
_NO_EFFECT = 1e-4
"""Of the strongest input's effect. Less than this is lost in the error of the fit."""
_RESIDENCES, _FEWEST_SAMPLES = 50, 400
_HOLDS = (0.1, 1.3)
"""The shortest and longest step, in residence times."""


@dataclass(frozen=True)
class Experiment:
    digester: Digester
    operating_point: Mapping[str, float]
    sample_time_s: float
    steps: Mapping[str, float]
    """The largest step of each input that is moved. The actuator comes first."""

    @property
    def residence_samples(self) -> float:
        return residence_min(self.digester, self.operating_point["chip_flow"]) * 60 / self.sample_time_s

    @property
    def samples(self) -> int:
        return max(round(_RESIDENCES * self.residence_samples), _FEWEST_SAMPLES)

    def random_steps(self, random: np.random.Generator) -> Floats:
        """Changes from the operating point: a row a sample, and a column an input. The first row is zero."""
        shortest, longest = (max(round(hold * self.residence_samples), 2) for hold in _HOLDS)
        columns = [
            np.repeat(random.uniform(-size, size, self.samples), random.integers(shortest, longest + 2, self.samples))
            for size in self.steps.values()
        ]
        return np.pad(np.column_stack([column[: self.samples - 1] for column in columns]), ((1, 0), (0, 0)))

    def response(self, changes: Floats) -> Floats:
        """The change in Kappa, read before each row acts."""
        plant = DigesterPlant(self.digester, self.operating_point, self.sample_time_s)
        inputs = np.tile(np.array([self.operating_point[name] for name in plant.inputs], float), (len(changes), 1))
        inputs[:, [plant.inputs.index(name) for name in self.steps]] += changes
        kappa = []
        for row in inputs.tolist():
            kappa.append(plant.read()[0])
            plant.step(row)
        return np.array([value - kappa[0] for value in kappa])


@dataclass(frozen=True)
class Findings:
    linear: Identified
    """Its operating point is that of the digester, so it takes changes and gives changes."""
    curvatures: dict[str, tuple[float, ...]]
    """(a, b): a disturbance d, once countered, acts as d + a·d² + b·d³ would in the linear model."""
    unseen: Floats
    """Kappa's change under the steps that score the model: a row from the digester, and one from the model."""

    @property
    def fit_pct(self) -> float:
        return float(fit_pct(*self.unseen)[0])


def run_experiment(experiment: Experiment, seed: int = 0) -> Findings:
    random, names = np.random.default_rng(seed), tuple(experiment.steps)
    small, large = _SMALL * experiment.random_steps(random), experiment.random_steps(random)
    longest = math.ceil(1.5 * experiment.residence_samples)
    try:
        found = identify(small, experiment.response(small), experiment.sample_time_s, names, [KAPPA], max_delay=longest)
    except DataError as error:
        raise ParameterError("model", f"cannot be identified from steps in {', '.join(names)}: {error}") from error
    effects = np.abs(np.ravel(found.model.system.dcgain())) * list(experiment.steps.values())
    for name, effect in zip(names, effects, strict=True):
        if effect <= _NO_EFFECT * max(effects.max(), 1.0):
            raise ParameterError("model", f"cannot be identified: {name} has no lasting effect on Kappa")
    linear = Identified(found.model, np.zeros(len(names)), np.zeros(1))
    unseen = np.array([experiment.response(large), free_run(linear, large)[:, 0]])
    curvatures = {name: _curvature(experiment, linear, i, random) for i, name in enumerate(names) if i}
    return Findings(linear, curvatures, unseen)


def _curvature(
    experiment: Experiment, linear: Identified, column: int, random: np.random.Generator
) -> tuple[float, ...]:
    """In two passes, since the terms depend on how the disturbance is countered, which depends on the terms."""
    gains, lag = linear.model.system.dcgain()[0], linear.delays[column] - linear.delays[0]
    half, counter = experiment.random_steps(random)[: experiment.samples // 2, column], -gains[column] / gains[0]
    # Long and wide, so that the terms hold at rest and need no extrapolation. Then the same again,
    # upside down, so that no even effect is taken for an odd one.
    steps = 1.5 * np.repeat(np.concatenate([half, -half]), 2)
    # A strong disturbance is stepped only as far as the actuator can counter it.
    steps /= max(np.abs(counter * steps).max() / (2 * next(iter(experiment.steps.values()))), 1.0)

    def as_input(at: int, values: Floats) -> Floats:
        """Of the two inputs, the quicker one waits for the other."""
        changes, wait = np.zeros((len(values), len(gains))), max(-lag if at else lag, 0)
        changes[wait:, at] = values[: len(values) - wait]
        return changes

    powers = np.array([steps**2, steps**3])
    effects = np.hstack([free_run(linear, as_input(column, power)) for power in powers])
    terms: Floats = np.zeros(len(powers))
    for _ in range(2):
        changes = as_input(0, counter * (steps + terms @ powers)) + as_input(column, steps)
        left = experiment.response(changes) - free_run(linear, changes)[:, 0]
        terms = np.asarray(np.linalg.lstsq(effects, left)[0], float)
    return tuple(terms.tolist())
