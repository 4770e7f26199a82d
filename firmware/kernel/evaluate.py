"""Running a kernel on this computer: in exact integers as a device does, or in floating point as designed."""

from __future__ import annotations

import math

import numba
import numpy as np
from numpy.typing import ArrayLike

from firmware.kernel.listing import FIRST_ARGUMENT, LEFT, OPCODE, RESULT, RIGHT, SIGN, Opcode, flatten
from firmware.kernel.program import WORD_MAX, WORD_MIN, Floats, Integers, Kernel, Variable

# Too large for a word whatever its sign, so that a division by zero saturates and is counted.
_INFINITE_QUOTIENT = 2 * WORD_MAX


class IntegerEvaluator:
    """The reference that every target must match, bit for bit. State is kept between calls."""

    def __init__(self, kernel: Kernel) -> None:
        self._listing = flatten(kernel)
        self._input_addresses = self._listing.addresses(kernel.inputs)
        self._output_addresses = self._listing.addresses(kernel.outputs)
        self._initial_memory = np.concatenate([variable.words for variable in kernel.variables])
        self.reset()

    def reset(self) -> None:
        """Return to the initial state."""
        self._memory = self._initial_memory.copy()

    def run(self, inputs: ArrayLike) -> tuple[Integers, Integers]:
        """Take one step for each row of input words.

        Returns:
            A row of output words for each step, and the number of saturations in each step.
        """
        rows = np.array(inputs, np.int64, order="C").reshape(-1, len(self._input_addresses))
        outputs = np.empty((len(rows), len(self._output_addresses)), np.int64)
        saturations = np.zeros(len(rows), np.int64)
        _run_integers(
            self._listing.instructions,
            self._listing.products,
            self._memory,
            input_addresses=self._input_addresses,
            output_addresses=self._output_addresses,
            inputs=rows,
            outputs=outputs,
            saturations=saturations,
        )
        return outputs, saturations


class FloatEvaluator:
    """The algorithm as designed: exact coefficients, no rounding and no saturation. State is kept between calls."""

    def __init__(self, kernel: Kernel) -> None:
        self._listing = flatten(kernel)
        self._input_addresses = self._listing.addresses(kernel.inputs)
        self._output_addresses = self._listing.addresses(kernel.outputs)
        self._initial_memory = np.concatenate([variable.exact_values for variable in kernel.variables])
        self.reset()

    def reset(self) -> None:
        """Return to the initial state."""
        self._memory = self._initial_memory.copy()

    def run(self, inputs: ArrayLike) -> Floats:
        """Take one step for each row of inputs, and return a row of outputs for each. Both are in engineering units."""
        rows = np.array(inputs, float, order="C").reshape(-1, len(self._input_addresses))
        outputs = np.empty((len(rows), len(self._output_addresses)))
        _run_floats(
            self._listing.instructions,
            self._listing.products,
            self._memory,
            input_addresses=self._input_addresses,
            output_addresses=self._output_addresses,
            inputs=rows,
            outputs=outputs,
        )
        return outputs

    def read(self, variable: Variable) -> Floats:
        """Read any variable's present value, to find the range that it needs."""
        return self._memory[self._listing.addresses((variable,))]


# In both loops below, a, b, c and d are an instruction's four arguments. `Opcode` says what each means.


@numba.njit(cache=True)
def _run_integers(
    instructions: Integers,
    products: Integers,
    memory: Integers,
    input_addresses: Integers,
    output_addresses: Integers,
    inputs: Integers,
    outputs: Integers,
    saturations: Integers,
) -> None:
    iterations_done = np.zeros(len(instructions), np.int64)
    for step in range(len(inputs)):
        for port in range(len(input_addresses)):
            word = min(max(inputs[step, port], WORD_MIN), WORD_MAX)
            saturations[step] += word != inputs[step, port]
            memory[input_addresses[port]] = word
        row = 0
        while row < len(instructions):
            opcode = instructions[row, OPCODE]
            a = instructions[row, FIRST_ARGUMENT]
            b = instructions[row, FIRST_ARGUMENT + 1]
            c = instructions[row, FIRST_ARGUMENT + 2]
            d = instructions[row, FIRST_ARGUMENT + 3]
            if opcode == Opcode.LOOP:
                iterations_done[row] = (iterations_done[row] + 1) % b
                row = a if iterations_done[row] else row + 1
                continue
            if opcode == Opcode.DOT:
                value = (1 << c) >> 1  # Half a word, so that the shift rounds to nearest.
                for i in range(a, b):
                    value += products[i, SIGN] * memory[products[i, LEFT]] * memory[products[i, RIGHT]]
                value >>= c
            elif opcode == Opcode.MOVE:
                value = memory[a]
            elif opcode == Opcode.CLAMP:
                value = min(max(memory[a], memory[b]), memory[c])
            elif opcode == Opcode.SELECT:
                value = memory[c] if memory[a] > memory[b] else memory[d]
            elif opcode == Opcode.LOOKUP:
                entry = min(max(memory[a] >> d, 0), c - 1)
                value = memory[b + entry]
            else:  # Opcode.DIVIDE
                numerator = abs(memory[a]) << max(c, 0)
                denominator = abs(memory[b]) << max(-c, 0)
                value = (numerator + (denominator >> 1)) // denominator if denominator else _INFINITE_QUOTIENT
                if (memory[a] < 0) != (memory[b] < 0):
                    value = -value
            word = min(max(value, WORD_MIN), WORD_MAX)
            saturations[step] += word != value
            memory[instructions[row, RESULT]] = word
            row += 1
        for port in range(len(output_addresses)):
            outputs[step, port] = memory[output_addresses[port]]


@numba.njit(cache=True, error_model="numpy")
def _run_floats(
    instructions: Integers,
    products: Integers,
    memory: Floats,
    input_addresses: Integers,
    output_addresses: Integers,
    inputs: Floats,
    outputs: Floats,
) -> None:
    iterations_done = np.zeros(len(instructions), np.int64)
    for step in range(len(inputs)):
        for port in range(len(input_addresses)):
            memory[input_addresses[port]] = inputs[step, port]
        row = 0
        while row < len(instructions):
            opcode = instructions[row, OPCODE]
            a = instructions[row, FIRST_ARGUMENT]
            b = instructions[row, FIRST_ARGUMENT + 1]
            c = instructions[row, FIRST_ARGUMENT + 2]
            d = instructions[row, FIRST_ARGUMENT + 3]
            if opcode == Opcode.LOOP:
                iterations_done[row] = (iterations_done[row] + 1) % b
                row = a if iterations_done[row] else row + 1
                continue
            if opcode == Opcode.DOT:
                value = 0.0
                for i in range(a, b):
                    value += products[i, SIGN] * memory[products[i, LEFT]] * memory[products[i, RIGHT]]
            elif opcode == Opcode.MOVE:
                value = memory[a]
            elif opcode == Opcode.CLAMP:
                value = min(max(memory[a], memory[b]), memory[c])
            elif opcode == Opcode.SELECT:
                value = memory[c] if memory[a] > memory[b] else memory[d]
            elif opcode == Opcode.LOOKUP:
                value = math.nan if math.isnan(memory[a]) else memory[b + int(min(max(memory[a], 0), c - 1))]
            else:  # Opcode.DIVIDE
                value = memory[a] / memory[b]
            memory[instructions[row, RESULT]] = value
            row += 1
        for port in range(len(output_addresses)):
            outputs[step, port] = memory[output_addresses[port]]
