"""A controller's design model of a digester, identified from random steps on the simulated plant.

1. Small steps give the linear model, since the digester's nonlinearity would blur it.
2. Large steps, which the fit has not seen, score that model.
3. Each disturbance takes large steps while the actuator cancels it, as feedforward would. The change in Kappa that the
   linear model does not explain gives that disturbance's nonlinear terms.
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

# The actuator's position among the inputs that are stepped. The disturbances follow it.
_ACTUATOR = 0

# A small step is this fraction of a large one, which keeps the response nearly linear.
_SMALL_STEP_FRACTION = 0.1

# An input has no effect if its effect is below this fraction of the strongest one: it is lost in the fit's error.
_NEGLIGIBLE_EFFECT = 1e-4

# A run lasts this many residence times, so that it holds many steps, and has at least this many samples for the fit.
_RUN_RESIDENCES = 50
_MIN_RUN_SAMPLES = 400

# How long a step lasts, in residence times. Short steps show the dynamics, and long ones the steady-state gain.
_SHORTEST_STEP_RESIDENCES = 0.1
_LONGEST_STEP_RESIDENCES = 1.3
_MIN_STEP_SAMPLES = 2

# The longest dead time that is tried, in residence times. An input at the top takes about one to show in Kappa.
_MAX_DEAD_TIME_RESIDENCES = 1.5

# The nonlinear terms are fitted on steps this many times as large and as long as the other large steps. They then need
# no extrapolation, and they hold in steady state.
_CURVATURE_SIZE_FACTOR = 1.5
_CURVATURE_LENGTH_FACTOR = 2

# To cancel a disturbance, the actuator moves by at most this many of its own largest steps.
_MAX_CANCELLING_STEPS = 2

# The nonlinear terms depend on how the disturbance is cancelled, which depends on the terms. So the fit is repeated.
_CURVATURE_PASSES = 2


@dataclass(frozen=True)
class Experiment:
    """A plan of step tests on a digester.

    Attributes:
        digester: The digester that the design is told of.
        operating_point: The nominal value of each of its inputs, by name.
        sample_time_s: The sample time of the tests, and of the model.
        steps: The largest step of each input that is moved, in that input's unit. The actuator comes first.
    """

    digester: Digester
    operating_point: Mapping[str, float]
    sample_time_s: float
    steps: Mapping[str, float]

    @property
    def residence_samples(self) -> float:
        """The chips' residence time, in samples."""
        return residence_min(self.digester, self.operating_point["chip_flow"]) * 60 / self.sample_time_s

    @property
    def samples(self) -> int:
        """The length of one run, in samples."""
        return max(round(_RUN_RESIDENCES * self.residence_samples), _MIN_RUN_SAMPLES)

    def random_steps(self, random: np.random.Generator) -> Floats:
        """Draw one run of steps, of random size and length.

        Returns:
            Changes from the operating point, with a row for each sample and a column for each of `steps`. The first
            row is zero.
        """
        shortest = max(round(_SHORTEST_STEP_RESIDENCES * self.residence_samples), _MIN_STEP_SAMPLES)
        longest = max(round(_LONGEST_STEP_RESIDENCES * self.residence_samples), _MIN_STEP_SAMPLES) + 1
        changes = np.zeros((self.samples, len(self.steps)))
        for column, largest_step in enumerate(self.steps.values()):
            levels = random.uniform(-largest_step, largest_step, self.samples)
            lengths = random.integers(shortest, longest + 1, self.samples)
            changes[1:, column] = np.repeat(levels, lengths)[: self.samples - 1]
        return changes

    def response(self, changes: Floats) -> Floats:
        """Simulate the digester from its steady state.

        Args:
            changes: Changes from the operating point, with a row for each sample and a column for each of `steps`.

        Returns:
            The change in Kappa at each sample, read before that sample's row acts.
        """
        plant = DigesterPlant(self.digester, self.operating_point, self.sample_time_s)
        nominal_inputs = np.array([self.operating_point[name] for name in plant.inputs], float)
        stepped_columns = [plant.inputs.index(name) for name in self.steps]
        inputs = np.tile(nominal_inputs, (len(changes), 1))
        inputs[:, stepped_columns] += changes

        kappa_position = plant.outputs.index(KAPPA)
        kappa = []
        for row in inputs.tolist():
            kappa.append(plant.read()[kappa_position])
            plant.step(row)
        return np.array([value - kappa[0] for value in kappa])


@dataclass(frozen=True)
class Findings:
    """What an experiment found.

    Attributes:
        linear: The linear model, from changes in the stepped inputs to the change in Kappa.
        curvatures: The terms (a, b) of each disturbance. While the actuator cancels it, a change d acts as
            d + a·d² + b·d³ would in the linear model.
        unseen: The change in Kappa under the steps that score the model: the digester's row, then the model's.
    """

    linear: Identified
    curvatures: dict[str, tuple[float, ...]]
    unseen: Floats

    @property
    def fit_pct(self) -> float:
        """How well the linear model follows the digester on the unseen steps. 100% is exact."""
        simulated, predicted = self.unseen
        return float(fit_pct(simulated, predicted)[0])


def run_experiment(experiment: Experiment, seed: int = 0) -> Findings:
    """Identify a digester's linear model and its disturbances' nonlinear terms.

    Args:
        experiment: The digester, and the steps to make on it.
        seed: Seeds the random steps.

    Returns:
        The model, and its score on steps that it was not fitted to.

    Raises:
        ParameterError: The digester cannot take the steps, or no model can be identified from them.
    """
    random = np.random.default_rng(seed)
    small_steps = _SMALL_STEP_FRACTION * experiment.random_steps(random)
    large_steps = experiment.random_steps(random)

    linear = _identify_linear_model(experiment, small_steps)
    unseen = np.array([experiment.response(large_steps), free_run(linear, large_steps)[:, 0]])
    curvatures = {
        name: _fit_curvature(experiment, linear, column, random)
        for column, name in enumerate(experiment.steps)
        if column != _ACTUATOR
    }
    return Findings(linear, curvatures, unseen)


def _identify_linear_model(experiment: Experiment, changes: Floats) -> Identified:
    """Fit a model with dead times by the subspace method, and check that every input has an effect in it."""
    names = tuple(experiment.steps)
    max_delay = math.ceil(_MAX_DEAD_TIME_RESIDENCES * experiment.residence_samples)
    kappa = experiment.response(changes)
    try:
        model = identify(changes, kappa, experiment.sample_time_s, names, [KAPPA], max_delay=max_delay).model
    except DataError as error:
        raise ParameterError("model", f"cannot be identified from steps in {', '.join(names)}: {error}") from error

    # The steady-state change in Kappa after each input's largest step.
    effects = np.abs(np.ravel(model.system.dcgain())) * list(experiment.steps.values())
    for name, effect in zip(names, effects, strict=True):
        if effect <= _NEGLIGIBLE_EFFECT * max(effects.max(), 1.0):
            raise ParameterError("model", f"cannot be identified: {name} has no lasting effect on Kappa")

    # The data are changes from a steady state, so the model's operating point is exactly zero.
    return Identified(model, np.zeros(len(names)), np.zeros(1))


def _fit_curvature(
    experiment: Experiment, linear: Identified, disturbance: int, random: np.random.Generator
) -> tuple[float, ...]:
    """Fit the terms in d² and d³ of the disturbance in this column, by least squares."""
    gains = linear.model.system.dcgain()[0]
    feedforward_gain = -gains[disturbance] / gains[_ACTUATOR]
    steps = _curvature_steps(experiment, disturbance, feedforward_gain, random)
    common_delay = max(linear.delays[_ACTUATOR], linear.delays[disturbance])

    def on_input(column: int, values: Floats) -> Floats:
        """Move one input alone. The one with the shorter dead time waits, so that both reach Kappa together."""
        wait = common_delay - linear.delays[column]
        changes = np.zeros((len(values), len(gains)))
        changes[wait:, column] = values[: len(values) - wait]
        return changes

    powers = np.array([steps**2, steps**3])
    regressors = np.hstack([free_run(linear, on_input(disturbance, power)) for power in powers])
    terms: Floats = np.zeros(len(powers))
    for _ in range(_CURVATURE_PASSES):
        feedforward = feedforward_gain * (steps + terms @ powers)
        changes = on_input(_ACTUATOR, feedforward) + on_input(disturbance, steps)
        unexplained = experiment.response(changes) - free_run(linear, changes)[:, 0]
        terms = np.asarray(np.linalg.lstsq(regressors, unexplained)[0], float)
    return tuple(terms.tolist())


def _curvature_steps(
    experiment: Experiment, disturbance: int, feedforward_gain: float, random: np.random.Generator
) -> Floats:
    """Draw the steps of one disturbance on which its nonlinear terms are fitted."""
    # The second half is the first with its sign reversed, so that no even effect is taken for an odd one.
    first_half = experiment.random_steps(random)[: experiment.samples // 2, disturbance]
    steps = _CURVATURE_SIZE_FACTOR * np.repeat(np.concatenate([first_half, -first_half]), _CURVATURE_LENGTH_FACTOR)

    # A strong disturbance is stepped only as far as the actuator can cancel it.
    largest_move = np.abs(feedforward_gain * steps).max()
    allowed_move = _MAX_CANCELLING_STEPS * list(experiment.steps.values())[_ACTUATOR]
    return np.asarray(steps / max(largest_move / allowed_move, 1.0))
