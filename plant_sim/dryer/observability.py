"""The empirical observability Gramian of the reduced model: equations (36) to (38) and (55) of the paper.

With modes of unit length over the cells, the paper's ΔV·Wo is Wo here, so the measure κ is its trace.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.optimize import root

from plant_sim.dryer.equations import saturated_vapour
from plant_sim.dryer.grid import Floats
from plant_sim.dryer.reduced import ReducedModel

SIZES = np.array([1e-7, 1e-6, 1e-5]) / np.sqrt(1e-9)
"""The paper's three perturbations, which it gives for ΔV = 1e-9 m³."""
_STEPS, _TIME_CONSTANTS = 100, 10.0


@dataclass(frozen=True)
class Responses:
    """How the temperatures return to rest after each mode is perturbed, by each size and either sign."""

    model: ReducedModel
    paths: Floats
    """By time, perturbation, perturbed mode and mode: (c − c_ss) / size, times the root of its weight in the sum."""

    def gramian(self, sensor: Floats) -> Floats:
        """Wo, for a reading that weights the nodes' temperatures by `sensor`."""
        readings = (self.paths @ (sensor @ self._temperature_modes)).reshape(-1, self.paths.shape[-1])
        return np.asarray(readings.T @ readings)

    def measure_at_each_node(self) -> Floats:
        """κ, for a sensor on that node alone."""
        flat, modes = self.paths.reshape(-1, self.paths.shape[-1]), self._temperature_modes
        return np.asarray(np.sum(modes @ (flat.T @ flat) * modes, axis=1))

    @property
    def _temperature_modes(self) -> Floats:
        return self.model.modes[len(self.model.grid.volume) :]


def rest_state(model: ReducedModel) -> Floats | None:
    """c_ss, in air at the chip's initial temperature. None if the model has no stable one."""
    chip, air = model.chip, model.chip.initial_temperature
    humidity = chip.air_humidity / saturated_vapour(air)
    if humidity >= 1:
        return None
    balanced = chip.fibre_saturation * (1 - (1 - humidity) ** (1 / (chip.isotherm_exponent * air)))
    found = root(model.rates, model.uniform(balanced, air), (air,), jac=model.jacobian)
    stable = found.success and np.linalg.eigvals(model.jacobian(found.x, air)).real.max() < -1e-7
    return np.asarray(found.x) if stable else None


def responses(model: ReducedModel, rest: Floats) -> Responses:
    """By exponential Euler steps that grow with time. They are exact for the model's linear part."""
    air, n = model.chip.initial_temperature, len(rest)
    J = model.jacobian(rest, air)
    decay = -np.linalg.eigvals(J).real
    steps = np.diff(np.geomspace(0.1 / decay.max(), _TIME_CONSTANTS / decay.min(), _STEPS), prepend=0.0)
    sizes = np.concatenate([SIZES, -SIZES])[:, None, None]
    offsets = [sizes * np.eye(n)]
    for step in steps:
        gain = expm(np.block([[J, np.eye(n)], [np.zeros((n, 2 * n))]]) * step)[:n, n:]
        change = model.rates((rest + offsets[-1]).reshape(-1, n), air) @ gain.T
        offsets.append(offsets[-1] + change.reshape(offsets[-1].shape))
    weights = np.convolve(steps, [0.5, 0.5]) / len(sizes)
    return Responses(model, np.array(offsets) / sizes * np.sqrt(weights)[:, None, None, None])
