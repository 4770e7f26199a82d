"""A linear plant with its own transfer function and dead time from each input to each output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import control
import numpy as np
from scipy import linalg

from plant_sim.linear import LinearModel, LinearPlant, delay_samples, sample
from plant_sim.plant import ParameterError

# Joining several outputs takes a state for each sample by which an input's dead times differ. The matrices are dense.
MAX_DELAY_STATES = 1500


@dataclass(frozen=True)
class TransferMatrix:
    """Continuous paths between deviations from an operating point. Each path has states of its own."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    paths: tuple[LinearModel, ...]
    """Each has one input and one output. A pair with no path has no effect."""
    sample_time_s: float

    def delayed(self, extra_s: Mapping[str, float]) -> TransferMatrix:
        """Return the matrix with more dead time on the named inputs."""
        return replace(self, paths=tuple(path.delayed(extra_s) for path in self.paths))

    def pick(self, outputs: Sequence[str], inputs: Sequence[str]) -> LinearModel:
        """Return the part from these inputs to these outputs, exactly.

        For one output it is continuous. For several it is sampled, since an input may then have several dead times.
        """
        paths = [path for path in self.paths if path.outputs[0] in outputs and path.inputs[0] in inputs]
        if len(set(outputs)) > 1:
            return self._joined([sample(path, self.sample_time_s) for path in paths], outputs, inputs)
        A, B, C, D = _side_by_side(paths, outputs)
        fan_out = np.array([[path.inputs[0] == name for name in inputs] for path in paths], float)
        fan_out = fan_out.reshape(len(paths), len(inputs))
        delays_s = {path.inputs[0]: path.delays_s[0] for path in paths}
        system = control.ss(A, B @ fan_out, C, D @ fan_out)
        return LinearModel(system, tuple(inputs), tuple(outputs), tuple(delays_s.get(name, 0.0) for name in inputs))

    def _joined(self, paths: Sequence[LinearModel], outputs: Sequence[str], inputs: Sequence[str]) -> LinearModel:
        """Join sampled paths. An input keeps its shortest dead time, and longer ones tap a line of states."""
        delays = {name: [delay_samples(path)[0] for path in paths if path.inputs[0] == name] for name in inputs}
        shortest = {name: min(delays[name], default=0) for name in inputs}
        lengths = [max(delays[name], default=0) - shortest[name] for name in inputs]
        line_states = sum(lengths)
        if line_states > MAX_DELAY_STATES:
            cause = f"its dead times differ by {line_states:,} samples. A design can hold {MAX_DELAY_STATES:,}"
            raise ParameterError("plant", cause)

        # A tap is a column of [line states, inputs]: an input now, then as it was 1, 2, … samples ago.
        unit = np.eye(line_states + len(inputs))
        starts = np.cumsum([0, *lengths])
        taps = {
            name: [line_states + position, *range(starts[position], starts[position + 1])]
            for position, name in enumerate(inputs)
        }
        line_update = unit[[tap for name in inputs for tap in taps[name][:-1]]]
        path_inputs = unit[[taps[path.inputs[0]][delay_samples(path)[0] - shortest[path.inputs[0]]] for path in paths]]

        A, B, C, _ = _side_by_side(paths, outputs)
        update = np.block([[A, B @ path_inputs], [np.zeros((line_states, len(A))), line_update]])
        A, B = np.hsplit(update, [len(update)])
        C = np.pad(C, ((0, 0), (0, line_states)))
        system = control.ss(A, B, C, np.zeros((len(outputs), len(inputs))), self.sample_time_s)
        delays_s = tuple(shortest[name] * self.sample_time_s for name in inputs)
        return LinearModel(system, tuple(inputs), tuple(outputs), delays_s)


class TransferMatrixPlant:
    """A transfer matrix as a `Plant`. A dead time costs no states, however long it is."""

    def __init__(
        self, matrix: TransferMatrix, nominal_inputs: Sequence[float], nominal_outputs: Sequence[float]
    ) -> None:
        """Start in steady state at the nominal values."""
        self.inputs = matrix.inputs
        self.outputs = matrix.outputs
        self._sources = [matrix.inputs.index(path.inputs[0]) for path in matrix.paths]
        # One linear plant with an input for each path, so that each has its own dead time.
        system = control.ss(*_side_by_side(matrix.paths, matrix.outputs))
        names = tuple(path.inputs[0] for path in matrix.paths)
        model = LinearModel(system, names, matrix.outputs, tuple(path.delays_s[0] for path in matrix.paths))
        nominals = [nominal_inputs[source] for source in self._sources]
        self._paths = LinearPlant(sample(model, matrix.sample_time_s), nominals, nominal_outputs)

    def read(self) -> list[float]:
        """Return the outputs now."""
        return self._paths.read()

    def step(self, inputs: Sequence[float]) -> None:
        """Hold the inputs for one sample."""
        self._paths.step([inputs[source] for source in self._sources])

    def close(self) -> None:
        """Do nothing: it holds only memory."""


def _side_by_side(paths: Sequence[LinearModel], outputs: Sequence[str]) -> tuple[np.ndarray, ...]:
    """Return A, B, C and D of a system with an input for each path, whose outputs are the sums of their paths."""
    sums = np.array([[path.outputs[0] == name for path in paths] for name in outputs], float)
    nothing = np.zeros((0, 0))
    A, B, C, D = (linalg.block_diag(nothing, *(getattr(path.system, key) for path in paths)) for key in "ABCD")
    return A, B, sums @ C, sums @ D
