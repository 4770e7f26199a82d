"""Linear plants with dead time, sampled exactly under a zero-order hold."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from plant_sim.plant import ParameterError

# A dead time is rounded to this many decimals of a sample, so that 0.3 s is three whole samples of 0.1 s.
_DELAY_DECIMALS = 9


@dataclass(frozen=True)
class LinearModel:
    """A system in seconds, continuous or discrete, on deviations from an operating point."""

    system: control.StateSpace
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    delays_s: tuple[float, ...]
    """The dead time of each input."""

    def pick(self, outputs: Sequence[str], inputs: Sequence[str]) -> LinearModel:
        """Return the part from these inputs to these outputs, in the order given."""
        rows = [self.outputs.index(name) for name in outputs]
        columns = [self.inputs.index(name) for name in inputs]
        whole = self.system
        system = control.ss(whole.A, whole.B[:, columns], whole.C[rows], whole.D[np.ix_(rows, columns)], whole.dt)
        return LinearModel(system, tuple(inputs), tuple(outputs), tuple(self.delays_s[column] for column in columns))

    def delayed(self, extra_s: Mapping[str, float]) -> LinearModel:
        """Return the model with more dead time on the named inputs."""
        pairs = zip(self.inputs, self.delays_s, strict=True)
        return replace(self, delays_s=tuple(delay_s + extra_s.get(name, 0.0) for name, delay_s in pairs))


def split_delay(delay_s: float, sample_time_s: float) -> tuple[int, float]:
    """Split a dead time into whole samples, and the fraction of one that is left."""
    samples = round(delay_s / sample_time_s, _DELAY_DECIMALS)
    return math.floor(samples), samples % 1


def sample(model: LinearModel, sample_time_s: float) -> LinearModel:
    """Return the discrete model, with no feedthrough and with dead times of whole samples.

    An output is read just before the next input acts. Feedthrough, and the fraction of a sample in a dead time,
    therefore both act through one more state, which holds the previous input. Such states come last.
    """
    system = model.system
    whole_samples, fractions = zip(*(split_delay(delay_s, sample_time_s) for delay_s in model.delays_s), strict=True)
    if system.isdtime(strict=True):
        if not math.isclose(system.dt, sample_time_s) or system.D.any() or any(fractions):
            raise ParameterError(
                "plant", "a discrete model needs the rig's sample time, no feedthrough, and whole samples of delay"
            )
        return model

    order, input_count = system.B.shape
    exponent = np.block([[system.A, system.B], [np.zeros((input_count, order + input_count))]]) * sample_time_s
    with np.errstate(all="ignore"):
        transition, from_held_input = np.hsplit(linalg.expm(exponent)[:order], [order])
        from_new_input = from_held_input.copy()
        for column, fraction in enumerate(fractions):
            if fraction:
                from_new_input[:, column] = linalg.expm(exponent * (1 - fraction))[:order, order + column]
    if not (np.isfinite(transition).all() and np.isfinite(from_held_input).all()):
        raise ParameterError("plant", "it grows past any number within one sample")

    remembered = [column for column in range(input_count) if fractions[column] or system.D[:, column].any()]
    from_previous_input = (from_held_input - from_new_input)[:, remembered]
    A = np.pad(np.hstack([transition, from_previous_input]), ((0, len(remembered)), (0, 0)))
    B = np.vstack([from_new_input, np.eye(input_count)[remembered]])
    C = np.hstack([system.C, system.D[:, remembered]])
    delays_s = tuple(count * sample_time_s for count in whole_samples)
    return LinearModel(control.ss(A, B, C, 0 * system.D, sample_time_s), model.inputs, model.outputs, delays_s)


def delay_samples(model: LinearModel) -> list[int]:
    """Return the dead time of each input of a sampled model, in samples."""
    return [round(delay_s / model.system.dt) for delay_s in model.delays_s]


def with_delay_states(model: LinearModel) -> control.StateSpace:
    """Return a sampled model as one system, its dead times turned into states."""
    dt = model.system.dt
    lines = [
        control.ss(np.eye(length, k=-1), np.eye(length, 1), np.eye(1, length, length - 1), 0, dt)
        if length
        else control.ss([], [], [], 1.0, dt)
        for length in delay_samples(model)
    ]
    return model.system * control.append(*lines)


def evaluate(system: control.StateSpace, points: ArrayLike) -> NDArray[np.complex128]:
    """Compute the first input's effect on the first output at many values of s or z, in one pass."""
    points = np.asarray(points, complex)
    if not system.nstates:
        return np.full(points.shape, complex(system.D[0, 0]))
    A, scale = linalg.matrix_balance(system.A, permute=False)
    triangle, basis = linalg.schur(A, output="complex")
    drive = basis.conj().T @ np.linalg.solve(scale, system.B[:, 0])
    states = np.empty((len(triangle), len(points)), complex)
    for row in reversed(range(len(triangle))):
        states[row] = (drive[row] + triangle[row, row + 1 :] @ states[row + 1 :]) / (points - triangle[row, row])
    return np.asarray(system.C[0] @ scale @ basis @ states + system.D[0, 0])


def sampled_response(model: LinearModel, z: ArrayLike) -> NDArray[np.complex128]:
    """Do as `evaluate` does for a sampled model, dead time included."""
    z = np.asarray(z, complex)
    return np.asarray(evaluate(model.system, z) * z ** -delay_samples(model)[0])


class LinearPlant:
    """A sampled model as a `Plant`."""

    def __init__(
        self,
        model: LinearModel,
        nominal_inputs: ArrayLike = 0.0,
        nominal_outputs: ArrayLike = 0.0,
        initial: ArrayLike = 0.0,
    ) -> None:
        """Start in steady state at the nominal values, unless `initial` gives another state."""
        system = model.system
        self.inputs = model.inputs
        self.outputs = model.outputs
        self._order = system.nstates
        self._nominal_inputs = np.broadcast_to(nominal_inputs, len(self.inputs)).tolist()
        self._nominal_outputs = np.asarray(nominal_outputs, float)
        self._delay_lines = [deque([0.0] * length) for length in delay_samples(model)]
        self._update = np.hstack([system.A, system.B])
        self._C = np.ascontiguousarray(system.C)
        self._state_and_inputs = np.zeros(self._order + len(self.inputs))
        self._state_and_inputs[: self._order] = initial

    def read(self) -> list[float]:
        """Return the outputs now."""
        return list((self._C.dot(self._state_and_inputs[: self._order]) + self._nominal_outputs).tolist())

    def step(self, inputs: Sequence[float]) -> None:
        """Hold the inputs for one sample."""
        for position, line in enumerate(self._delay_lines):
            line.append(inputs[position] - self._nominal_inputs[position])
            self._state_and_inputs[self._order + position] = line.popleft()
        self._state_and_inputs[: self._order] = self._update.dot(self._state_and_inputs)

    def close(self) -> None:
        """Do nothing: it holds only memory."""
