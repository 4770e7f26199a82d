"""Linear plants with dead time, sampled exactly under a zero-order hold."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from plant_sim.plant import ParameterError


@dataclass(frozen=True)
class LinearModel:
    """A system in seconds, continuous or discrete, on deviations from an operating point."""

    system: control.StateSpace
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    delays_s: tuple[float, ...]
    """The dead time of each input."""

    def pick(self, outputs: Sequence[str], inputs: Sequence[str]) -> LinearModel:
        rows = [self.outputs.index(name) for name in outputs]
        columns = [self.inputs.index(name) for name in inputs]
        s = self.system
        system = control.ss(s.A, s.B[:, columns], s.C[rows], s.D[np.ix_(rows, columns)], s.dt)
        return LinearModel(system, tuple(inputs), tuple(outputs), tuple(self.delays_s[i] for i in columns))


def split_delay(delay_s: float, sample_time_s: float) -> tuple[int, float]:
    """(whole samples, the fraction of one that is left)."""
    samples = round(delay_s / sample_time_s, 9)
    return math.floor(samples), samples % 1


def sample(model: LinearModel, sample_time_s: float) -> LinearModel:
    """The discrete model, with no feedthrough and with dead times of whole samples.

    An output is read just before the next input acts. Feedthrough, and the fraction of a sample in
    a dead time, therefore both act through one more state, which holds the previous input.
    """
    system = model.system
    whole, fractions = zip(*(split_delay(delay, sample_time_s) for delay in model.delays_s), strict=True)
    if system.isdtime(strict=True):
        if not math.isclose(system.dt, sample_time_s) or system.D.any() or any(fractions):
            raise ParameterError(
                "plant", "a discrete model needs the rig's sample time, no feedthrough, and whole samples of delay"
            )
        return model
    n, m = system.B.shape
    joint = np.block([[system.A, system.B], [np.zeros((m, n + m))]]) * sample_time_s
    with np.errstate(all="ignore"):
        full = linalg.expm(joint)[:n]
        new = np.column_stack(
            [linalg.expm(joint * (1 - f))[:n, n + i] if f else full[:, n + i] for i, f in enumerate(fractions)]
        )
    if not np.isfinite(full).all():
        raise ParameterError("plant", "it grows past any number within one sample")
    kept = [i for i in range(m) if fractions[i] or system.D[:, i].any()]
    A = np.pad(np.hstack([full[:, :n], (full[:, n:] - new)[:, kept]]), ((0, len(kept)), (0, 0)))
    B, C = np.vstack([new, np.eye(m)[kept]]), np.hstack([system.C, system.D[:, kept]])
    delays_s = tuple(count * sample_time_s for count in whole)
    return LinearModel(control.ss(A, B, C, 0 * system.D, sample_time_s), model.inputs, model.outputs, delays_s)


def with_delay_states(model: LinearModel) -> control.StateSpace:
    """A sampled model as one system, its dead times turned into states."""
    lines = []
    for delay_s in model.delays_s:
        n = round(delay_s / model.system.dt)
        line = (np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), 0) if n else ([], [], [], 1.0)
        lines.append(control.ss(*line, model.system.dt))
    return model.system * control.append(*lines)


def evaluate(system: control.StateSpace, points: ArrayLike) -> NDArray[np.complex128]:
    """The first input's effect on the first output at many values of s or z, in one pass."""
    points = np.asarray(points, complex)
    if not system.nstates:
        return np.full(points.shape, complex(system.D[0, 0]))
    A, scale = linalg.matrix_balance(system.A, permute=False)
    T, Q = linalg.schur(A, output="complex")
    drive = Q.conj().T @ np.linalg.solve(scale, system.B[:, 0])
    states = np.empty((len(T), len(points)), complex)
    for row in reversed(range(len(T))):
        states[row] = (drive[row] + T[row, row + 1 :] @ states[row + 1 :]) / (points - T[row, row])
    return np.asarray(system.C[0] @ scale @ Q @ states + system.D[0, 0])


def sampled_response(model: LinearModel, z: ArrayLike) -> NDArray[np.complex128]:
    """`evaluate` for a sampled model, dead time included."""
    z = np.asarray(z, complex)
    return np.asarray(evaluate(model.system, z) * z ** -round(model.delays_s[0] / model.system.dt))


class LinearPlant:
    """A sampled model as a `Plant`. It starts at rest at its operating point, unless given a state."""

    def __init__(
        self,
        model: LinearModel,
        nominal_inputs: ArrayLike = 0.0,
        nominal_outputs: ArrayLike = 0.0,
        initial: ArrayLike = 0.0,
    ) -> None:
        system = model.system
        self.inputs, self.outputs = model.inputs, model.outputs
        self._order = n = system.nstates
        self._nominal = np.broadcast_to(nominal_inputs, len(self.inputs)).tolist()
        self._lines = [deque([0.0] * round(delay / system.dt)) for delay in model.delays_s]
        self._update = np.hstack([system.A, system.B])
        self._C, self._offsets = np.ascontiguousarray(system.C), np.asarray(nominal_outputs, float)
        self._vector = np.zeros(n + len(self.inputs))
        self._vector[:n] = initial

    def read(self) -> list[float]:
        return list((self._C.dot(self._vector[: self._order]) + self._offsets).tolist())

    def step(self, inputs: Sequence[float]) -> None:
        for position, line in enumerate(self._lines):
            line.append(inputs[position] - self._nominal[position])
            self._vector[self._order + position] = line.popleft()
        self._vector[: self._order] = self._update.dot(self._vector)
