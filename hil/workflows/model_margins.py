"""Margins as a linear model predicts them.

The plant and each algorithm are blocks between named signals. With x = M·x for all those signals at one frequency,
the sensitivity of a break in signal i, with every other path closed, is the i-th diagonal entry of (I − M)⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from hil.analysis.margins.sensitivity import Margins, stability_margins
from hil.catalog.assembly import ESTIMATOR_KEY, Design
from hil.catalog.law import LinearLaw
from hil.catalog.plant import Process
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.signals import Loop
from plant_sim.linear import LinearModel, delay_samples, evaluate, sample, sampled_response, with_delay_states
from plant_sim.plant import ParameterError
from plant_sim.transfer_matrix import TransferMatrix

_ROBUST_STABILITY = "margins.robust_stability"

# Radians a sample. The logarithmic part finds slow crossovers, and the linear part follows a dead time's phase.
_ANGLES_RAD = np.unique(np.concatenate([np.geomspace(1e-6, np.pi, 6000), np.linspace(1e-3, np.pi, 2000)]))

# With more states of dead time than this, finding the poles takes too long.
_MOST_DELAY_STATES = 1500

# Frequencies are solved this many at a time, so that a rig with many loops needs little memory.
_FREQUENCIES_AT_ONCE = 250

# A closed-loop pole this near to 1 is an integrator that the loops do not move.
_UNMOVED_INTEGRATOR = 1e-9

# An actuator is two signals: what the device sends, under its own name, and what the plant gets, with this after it.
# A break lies between them, so an estimator does not see it. No signal's own name has a space.
_APPLIED = " applied"


@dataclass(frozen=True)
class ModelLoop:
    """One loop of the linear model, broken with every other loop closed."""

    omega_rad_s: FloatArray
    L: ComplexArray
    """The open loop, at the break that has the highest peak sensitivity."""
    stable: bool | None
    """Of all the loops together. None where the poles cannot tell: a dead time is too long, or an integrator is
    repeated in several paths of a transfer matrix."""
    figures: dict[str, float]
    """`margins.gain_db` and its siblings, each the worst over the loop's sensors and its output. Empty if unstable."""
    weighted: FloatArray | None
    """|W·K·S| on the design model, for a rig with one loop and an uncertainty weight."""
    sensitivities: dict[str, ComplexArray]
    """S at each of its breaks, by the name of the sensor or the actuator."""


def design_response(design_or_process: Design | Process, loop: Loop, omega_rad_s: FloatArray) -> ComplexArray | None:
    """Compute the sampled design model's frequency response from a loop's output to its process value.

    Returns:
        None where the plant has no design model, or that model has no such path.
    """
    process = design_or_process.process if isinstance(design_or_process, Design) else design_or_process
    model = process.design_model
    if model is None or loop.output not in model.inputs or loop.process_value not in model.outputs:
        return None
    path = sample(model.pick([loop.process_value], [loop.output]), process.sample_time_s)
    return sampled_response(path, np.exp(1j * omega_rad_s * process.sample_time_s))


def model_loops(
    design: Design, uncertainty_weight: Callable[[FloatArray], ComplexArray] | None = None
) -> dict[str, ModelLoop]:
    """Predict each loop's margins, without the gain and delay that the rig file may add to a loop.

    Args:
        design: Its controllers are closed around the simulated plant if that is linear, and else the design model.
        uncertainty_weight: W at frequencies in rad/s, a bound on the plant's additive error.

    Returns:
        Each loop that has feedback, by its name. Nothing where there is no linear model.
    """
    process = design.process
    plant = process.linear_simulation or process.design_model
    laws = _linear_laws(design)
    if plant is None or not laws or not _covers(plant, design, laws):
        return {}
    omega_rad_s = _ANGLES_RAD / process.sample_time_s
    network = _Network(plant, laws, process.sample_time_s)
    breaks = {loop.name: _breaks(loop, design, network) for loop in design.spec.loops}
    points = list(dict.fromkeys(name for names in breaks.values() for name in names))
    responses = network.closed_responses([(name, name) for name in points])
    # What comes back around to a break is S − 1.
    returned = dict(zip(points, responses, strict=True))
    stable = network.is_stable()
    weighted, robust = _robustness(design, laws, uncertainty_weight)

    loops = {}
    for name, names in breaks.items():
        if not names:
            continue
        worst = max((returned[point] for point in names), key=lambda response: np.abs(1 + response).max())
        figures = {} if stable is False else _worst_margins(omega_rad_s, [1 + returned[point] for point in names])
        sensitivities = {point.removesuffix(_APPLIED): 1 + returned[point] for point in names}
        loops[name] = ModelLoop(omega_rad_s, -worst / (1 + worst), stable, figures | robust, weighted, sensitivities)
    return loops


def _linear_laws(design: Design) -> list[LinearLaw]:
    """Return the algorithms that take part in a loop, or nothing if the estimator does and is not linear."""
    spec = design.spec
    controller_keys = {controller.key for controller in spec.controllers}
    on_estimate = any(loop.on_estimate for loop in spec.loops)
    laws = []
    for key, law in design.laws.items():
        if law.linear and (key in controller_keys or on_estimate):
            laws.append(law.linear)
        elif on_estimate and key not in controller_keys:
            return []
    return laws


def _covers(model: LinearModel | TransferMatrix, design: Design, laws: Sequence[LinearLaw]) -> bool:
    """Return whether a model has every plant input that the laws drive, and every plant output that they read."""
    ports = design.process.ports
    actuators = {name for law in laws for name in law.outputs} & set(ports.inputs)
    sensors = {name for law in laws for name in law.inputs} & set(ports.outputs)
    return bool(actuators and sensors) and actuators <= set(model.inputs) and sensors <= set(model.outputs)


def _breaks(loop: Loop, design: Design, network: _Network) -> list[str]:
    """Return the signals at which a loop is broken: its sensors, and its output if that is an actuator."""
    controller = next(entry for entry in design.spec.controllers if loop in entry.loops)
    if design.laws[controller.key].linear is None:
        return []
    sensors = [loop.process_value]
    if loop.on_estimate:
        estimator = design.laws[ESTIMATOR_KEY]
        sensors = [name for name in estimator.reads if name in network.sensors]
    return [*sensors, loop.output + _APPLIED] if loop.output and loop.output in network.actuators else sensors


def _worst_margins(omega_rad_s: FloatArray, sensitivities: Sequence[ComplexArray]) -> dict[str, float]:
    margins = [stability_margins(omega_rad_s, sensitivity) for sensitivity in sensitivities]
    return {
        f"margins.{name}": max(values) if name == "peak_sensitivity" else min(values)
        for name, values in zip(Margins._fields, zip(*margins, strict=True), strict=True)
    }


def _robustness(
    design: Design, laws: Sequence[LinearLaw], weight: Callable[[FloatArray], ComplexArray] | None
) -> tuple[FloatArray | None, dict[str, float]]:
    """Return |W·K·S| around the design model, and its peak as a figure unless that loop is unstable."""
    model = design.process.design_model
    if weight is None or model is None or len(design.spec.loops) != 1 or not _covers(model, design, laws):
        return None, {}
    network = _Network(model, laws, design.process.sample_time_s)
    if len(network.actuators) != 1 or len(network.sensors) != 1:
        return None, {}
    (control_sensitivity,) = network.closed_responses([(network.actuators[0], network.sensors[0])])
    weighted = np.abs(weight(_ANGLES_RAD / design.process.sample_time_s) * control_sensitivity)
    return weighted, {} if network.is_stable() is False else {_ROBUST_STABILITY: float(weighted.max())}


class _Network:
    """A linear plant and linear algorithms, joined by the names of their signals."""

    def __init__(self, plant: LinearModel | TransferMatrix, laws: Sequence[LinearLaw], sample_time_s: float) -> None:
        self._plant = plant
        self._laws = laws
        self._sample_time_s = sample_time_s
        self._written = [name for law in laws for name in law.outputs]
        self.actuators = [name for name in plant.inputs if name in self._written]
        self.sensors = [name for name in plant.outputs if any(name in law.inputs for law in laws)]

    def closed_responses(self, pairs: Sequence[tuple[str, str]]) -> ComplexArray:
        """Return, for each (target, source), what arrives at the target from a unit that is added to the source."""
        signals = [*self.sensors, *self._written, *(name + _APPLIED for name in self.actuators)]
        paths = self._path_responses(signals)
        rows = [signals.index(target) for target, _ in pairs]
        columns = [signals.index(source) for _, source in pairs]
        responses = np.empty((len(pairs), len(_ANGLES_RAD)), complex)
        for start in range(0, len(_ANGLES_RAD), _FREQUENCIES_AT_ONCE):
            band = slice(start, start + _FREQUENCIES_AT_ONCE)
            M = np.zeros((len(_ANGLES_RAD[band]), len(signals), len(signals)), complex)
            for (target, source), response in paths.items():
                M[:, signals.index(target), signals.index(source)] = response[band]
            # (I − M)⁻¹·M is (I − M)⁻¹ − I, without the loss of digits where the loop's gain is small.
            responses[:, band] = np.linalg.solve(np.eye(len(signals)) - M, M)[:, rows, columns].T
        return responses

    def is_stable(self) -> bool | None:
        """Return whether every closed-loop pole lies inside the unit circle, or None if that cannot be found."""
        try:
            plant = sample(self._plant.pick(self.sensors, self.actuators), self._sample_time_s)
        except ParameterError:
            return None
        if sum(delay_samples(plant)) > _MOST_DELAY_STATES:
            return None
        systems: list[control.StateSpace] = [with_delay_states(plant), *(law.system for law in self._laws)]
        inputs = [*self.actuators, *(name for law in self._laws for name in law.inputs)]
        outputs = [*self.sensors, *self._written]
        wiring = np.array([[name == output for output in outputs] for name in inputs], float)
        A, B, C, D = (linalg.block_diag(*(getattr(system, key) for system in systems)) for key in "ABCD")
        poles = np.linalg.eigvals(A + B @ wiring @ np.linalg.solve(np.eye(len(outputs)) - D @ wiring, C))

        unmoved = np.abs(poles - 1) < _UNMOVED_INTEGRATOR
        if (np.abs(poles[~unmoved]) >= 1).any():
            return False
        if not unmoved.any():
            return True
        # Each path has its own copy of an integrator that the real plant has once. No loop can move the copies.
        return None if isinstance(self._plant, TransferMatrix) and len(self._plant.paths) > 1 else False

    def _path_responses(self, signals: Sequence[str]) -> dict[tuple[str, str], ComplexArray]:
        """Return the frequency response of each direct path, by its target and its source."""
        z = np.exp(1j * _ANGLES_RAD)
        paths = {}
        for actuator in self.actuators:
            paths[actuator + _APPLIED, actuator] = np.ones_like(z)
            for sensor in self.sensors:
                path = sample(self._plant.pick([sensor], [actuator]), self._sample_time_s)
                paths[sensor, actuator + _APPLIED] = sampled_response(path, z)
        for law in self._laws:
            for column, source in enumerate(law.inputs):
                # An input that nothing in the loops writes, such as an operator's set point, is constant.
                if source in signals:
                    for row, target in enumerate(law.outputs):
                        response = evaluate(law.system[row, column], z)
                        paths[target, source] = paths.get((target, source), 0) + response
        return paths
