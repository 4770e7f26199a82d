"""Running a kernel on the host: in exact integers (the reference) and in floating point (the intent).

The kernel is flattened to one row an element, which a compiled loop then walks. None of this is
shared with the emitters, so that each checks the other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import ArrayLike

from firmware.kernel.program import (
    WORD_MAX,
    WORD_MIN,
    Clamp,
    Divide,
    Dot,
    Floats,
    Integers,
    Kernel,
    Lookup,
    Move,
    Operation,
    Repeat,
    Select,
    Slice,
    Variable,
    operands,
)

DOT, MOVE, CLAMP, SELECT, LOOKUP, DIVIDE, LOOP = range(7)
_CODES = {Move: MOVE, Clamp: CLAMP, Select: SELECT, Lookup: LOOKUP, Divide: DIVIDE}


@dataclass(frozen=True)
class Listing:
    """A kernel as scalar instructions on one flat memory."""

    address: dict[Variable, int]
    rows: Integers
    """Code, result, then four arguments: addresses first, numbers after."""
    products: Integers
    """Left address, right address, sign. A DOT row holds a range of these, and its shift."""

    def addresses(self, variables: tuple[Variable, ...]) -> Integers:
        return np.array([self.address[s] + i for s in variables for i in range(s.size)], np.int64)


def flatten(kernel: Kernel) -> Listing:
    starts = np.cumsum([0] + [variable.size for variable in kernel.variables]).tolist()
    address = dict(zip(kernel.variables, starts, strict=False))
    rows: list[list[int]] = []
    products: list[list[int]] = []

    def locate(part: Slice, count: int) -> Integers:
        return np.asarray(address[part.variable] + part.index).reshape(count, -1)

    def add_dot(dot: Dot, results: list[int]) -> None:
        parts = []
        for product in dot.products:
            left, right = locate(product.left, len(results)), locate(product.right, len(results))
            values = product.left.variable.values if product.left.variable.role == "table" else None
            live = np.full(left.shape, True) if values is None else values[product.left.index] != 0
            signs = np.full(left.shape, -1 if product.negate else 1)
            parts.append((np.stack([left, right, signs], axis=-1), live.reshape(left.shape)))
        for element, result in enumerate(results):
            first = len(products)
            for triples, live in parts:
                products.extend(triples[element][live[element]].tolist())
            rows.append([DOT, result, first, len(products), dot.shift, 0])

    def add(operations: tuple[Operation, ...]) -> None:
        for operation in operations:
            if isinstance(operation, Repeat):
                start = len(rows)
                add(operation.body)
                rows.append([LOOP, 0, start, operation.count, 0, 0])
                continue
            count = operation.result.index.size
            results = locate(operation.result, count).ravel().tolist()
            if isinstance(operation, Dot):
                add_dot(operation, results)
                continue
            numbers = []
            if isinstance(operation, Lookup):
                numbers = [address[operation.table], operation.table.size, operation.position.variable.frac]
            elif isinstance(operation, Divide):
                numbers = [operation.shift]
            sources = np.hstack([locate(part, count) for part in operands(operation)]).tolist()
            for result, source in zip(results, sources, strict=True):
                rows.append([_CODES[type(operation)], result, *[*source, *numbers, 0, 0, 0][:4]])

    add(kernel.operations)
    return Listing(address, np.array(rows, np.int64).reshape(-1, 6), np.array(products, np.int64).reshape(-1, 3))


class IntegerEvaluator:
    """The reference that every target must match, bit for bit. State is kept between calls."""

    def __init__(self, kernel: Kernel) -> None:
        self._listing = flatten(kernel)
        self._ports = self._listing.addresses(kernel.inputs), self._listing.addresses(kernel.outputs)
        self._start = np.concatenate([variable.words for variable in kernel.variables])
        self.reset()

    def reset(self) -> None:
        self._memory = self._start.copy()

    def run(self, inputs: ArrayLike) -> tuple[Integers, Integers]:
        """Take a step for each row of input words. Gives the output words and each step's saturations."""
        steps = np.array(inputs, np.int64, order="C").reshape(-1, len(self._ports[0]))
        outputs = np.empty((len(steps), len(self._ports[1])), np.int64)
        saturations = np.zeros(len(steps), np.int64)
        listing = self._listing
        _run_integers(listing.rows, listing.products, self._memory, *self._ports, steps, outputs, saturations)
        return outputs, saturations


class FloatEvaluator:
    """The law as intended: unrounded coefficients, no rounding, no saturation."""

    def __init__(self, kernel: Kernel) -> None:
        self._listing = flatten(kernel)
        self._ports = self._listing.addresses(kernel.inputs), self._listing.addresses(kernel.outputs)
        self._start = np.concatenate(
            [np.zeros(variable.size) if variable.values is None else variable.values for variable in kernel.variables]
        )
        self.reset()

    def reset(self) -> None:
        self._memory = self._start.copy()

    def run(self, inputs: ArrayLike) -> Floats:
        """Take a step for each row of inputs, in engineering units."""
        steps = np.array(inputs, float, order="C").reshape(-1, len(self._ports[0]))
        outputs = np.empty((len(steps), len(self._ports[1])))
        _run_floats(self._listing.rows, self._listing.products, self._memory, *self._ports, steps, outputs)
        return outputs

    def read(self, variable: Variable) -> Floats:
        """Any variable's present value, for finding the ranges that a law needs."""
        return self._memory[self._listing.addresses((variable,))]


@numba.njit(cache=True)
def _run_integers(
    rows: Integers,
    products: Integers,
    memory: Integers,
    input_at: Integers,
    output_at: Integers,
    inputs: Integers,
    outputs: Integers,
    saturations: Integers,
) -> None:
    laps = np.zeros(len(rows), np.int64)
    for step in range(len(inputs)):
        for port in range(len(input_at)):
            word = min(max(inputs[step, port], WORD_MIN), WORD_MAX)
            saturations[step] += word != inputs[step, port]
            memory[input_at[port]] = word
        row = 0
        while row < len(rows):
            code, a, b, c, d = rows[row, 0], rows[row, 2], rows[row, 3], rows[row, 4], rows[row, 5]
            if code == LOOP:
                laps[row] = (laps[row] + 1) % b
                row = a if laps[row] else row + 1
                continue
            if code == DOT:
                value = (1 << c) >> 1
                for p in range(a, b):
                    value += products[p, 2] * memory[products[p, 0]] * memory[products[p, 1]]
                value >>= c
            elif code == MOVE:
                value = memory[a]
            elif code == CLAMP:
                value = min(max(memory[a], memory[b]), memory[c])
            elif code == SELECT:
                value = memory[c] if memory[a] > memory[b] else memory[d]
            elif code == LOOKUP:
                value = memory[b + min(max(memory[a] >> d, 0), c - 1)]
            else:
                top, bottom = abs(memory[a]) << max(c, 0), abs(memory[b]) << max(-c, 0)
                value = (top + (bottom >> 1)) // bottom if bottom else 2 * WORD_MAX
                if (memory[a] < 0) != (memory[b] < 0):
                    value = -value
            word = min(max(value, WORD_MIN), WORD_MAX)
            saturations[step] += word != value
            memory[rows[row, 1]] = word
            row += 1
        for port in range(len(output_at)):
            outputs[step, port] = memory[output_at[port]]


@numba.njit(cache=True, error_model="numpy")
def _run_floats(
    rows: Integers,
    products: Integers,
    memory: Floats,
    input_at: Integers,
    output_at: Integers,
    inputs: Floats,
    outputs: Floats,
) -> None:
    laps = np.zeros(len(rows), np.int64)
    for step in range(len(inputs)):
        for port in range(len(input_at)):
            memory[input_at[port]] = inputs[step, port]
        row = 0
        while row < len(rows):
            code, a, b, c, d = rows[row, 0], rows[row, 2], rows[row, 3], rows[row, 4], rows[row, 5]
            if code == LOOP:
                laps[row] = (laps[row] + 1) % b
                row = a if laps[row] else row + 1
                continue
            if code == DOT:
                value = 0.0
                for p in range(a, b):
                    value += products[p, 2] * memory[products[p, 0]] * memory[products[p, 1]]
            elif code == MOVE:
                value = memory[a]
            elif code == CLAMP:
                value = min(max(memory[a], memory[b]), memory[c])
            elif code == SELECT:
                value = memory[c] if memory[a] > memory[b] else memory[d]
            elif code == LOOKUP:
                value = math.nan if math.isnan(memory[a]) else memory[b + int(min(max(memory[a], 0), c - 1))]
            else:
                value = memory[a] / memory[b]
            memory[rows[row, 1]] = value
            row += 1
        for port in range(len(output_at)):
            outputs[step, port] = memory[output_at[port]]
