"""The empirical observability Gramian of the reduced model: equations (36) to (38) and (55) of the paper.

Each mode is perturbed from the steady state, and the Gramian Wo sums what the sensor sees of its return. With modes of
unit length over the cells, the paper's ΔV·Wo is Wo here, so its observability measure κ is the trace of Wo.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.optimize import root

from plant_sim.dryer.equations import saturated_vapour
from plant_sim.dryer.grid import Floats
from plant_sim.dryer.reduced import ReducedModel

# The sizes of the paper's three perturbations, which it gives for ΔV = 1e-9 m³.
PAPERS_PERTURBATIONS = np.array([1e-7, 1e-6, 1e-5]) / np.sqrt(1e-9)

# A response is followed over this many steps, which grow geometrically so that they resolve fast and slow modes alike.
_STEPS = 100
# The first step is this fraction of the shortest time constant.
_FIRST_STEP_TIME_CONSTANTS = 0.1
# The last step ends after this many of the longest time constant, when nothing is left of the response.
_DURATION_TIME_CONSTANTS = 10.0
# A steady state is stable if every mode decays faster than this. A slower rate, of months, cannot be told from zero.
_MIN_DECAY_RATE_PER_S = 1e-7


@dataclass(frozen=True)
class Responses:
    """How the model returns to its steady state after each mode is perturbed, by each size and with either sign.

    Attributes:
        model: The reduced model.
        paths: The deviation from the steady state, over the perturbation's size, times the root of its weight in the
            Gramian's sum. The axes are (time, perturbation, perturbed mode, mode).
    """

    model: ReducedModel
    paths: Floats

    def gramian(self, sensor: Floats) -> Floats:
        """Compute Wo, for a reading that weights the nodes' temperatures by `sensor`."""
        readings = self.paths @ (sensor @ self._temperature_modes)
        by_perturbed_mode = readings.reshape(-1, self.paths.shape[-1])
        return np.asarray(by_perturbed_mode.T @ by_perturbed_mode)

    def measure_at_each_node(self) -> Floats:
        """Compute κ for each node, with a sensor that reads the temperature of that node alone."""
        deviations = self.paths.reshape(-1, self.paths.shape[-1])
        modes = self._temperature_modes
        return np.asarray(np.sum(modes @ (deviations.T @ deviations) * modes, axis=1))

    @property
    def _temperature_modes(self) -> Floats:
        return self.model.modes[self.model.grid.node_count :]


def steady_state(model: ReducedModel) -> Floats | None:
    """Find the model's steady state in air at the chip's initial temperature, or None if it has no stable one."""
    chip = model.chip
    air = chip.initial_temperature
    relative_humidity = chip.air_humidity / saturated_vapour(air)
    if relative_humidity >= 1:
        return None

    # Start the search from the whole chip's equilibrium moisture, which the sorption isotherm gives.
    equilibrium_moisture = chip.fibre_saturation * (1 - (1 - relative_humidity) ** (1 / (chip.isotherm_exponent * air)))
    solution = root(model.rates, model.uniform(equilibrium_moisture, air), args=(air,), jac=model.jacobian)
    if not solution.success:
        return None
    is_stable = _decay_rates(model.jacobian(solution.x, air)).min() > _MIN_DECAY_RATE_PER_S
    return np.asarray(solution.x) if is_stable else None


def responses(model: ReducedModel, steady: Floats, perturbations: Floats = PAPERS_PERTURBATIONS) -> Responses:
    """Simulate the return to the steady state, by exponential Euler steps, which are exact for the linear part.

    Args:
        model: The reduced model.
        steady: Its steady state, from `steady_state`.
        perturbations: The sizes by which each coefficient is perturbed, both up and down.

    Returns:
        The responses, from which the Gramian of any sensor follows.
    """
    air = model.chip.initial_temperature
    n = len(steady)
    J = model.jacobian(steady, air)
    decay_rates = _decay_rates(J)
    first_s = _FIRST_STEP_TIME_CONSTANTS / decay_rates.max()
    last_s = _DURATION_TIME_CONSTANTS / decay_rates.min()
    steps_s = np.diff(np.geomspace(first_s, last_s, _STEPS), prepend=0.0)

    sizes = np.concatenate([perturbations, -perturbations])[:, None, None]
    deviation = sizes * np.eye(n)
    deviations = [deviation]
    for step_s in steps_s:
        # The integral of exp(J t) over the step.
        integral = expm(np.block([[J, np.eye(n)], [np.zeros((n, 2 * n))]]) * step_s)[:n, n:]
        change = model.rates((steady + deviation).reshape(-1, n), air) @ integral.T
        deviation = deviation + change.reshape(deviation.shape)
        deviations.append(deviation)

    # The trapezoidal rule over time, and the mean over the perturbations.
    weights = np.convolve(steps_s, [0.5, 0.5]) / len(sizes)
    return Responses(model, np.array(deviations) / sizes * np.sqrt(weights)[:, None, None, None])


def _decay_rates(jacobian: Floats) -> Floats:
    return np.asarray(-np.linalg.eigvals(jacobian).real)
