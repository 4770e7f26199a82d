"""A kernel: named arrays of words, and the operations on them.

A word `w` of a variable stands for `w / 2**frac`. Words are stored in 32 bits and saturate at
±2**29. The two spare bits let 31 products of any two words add up in a 64-bit accumulator, and
keep every word a small integer on a 32-bit MicroPython board.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

WORD_BITS = 29
WORD_MAX = 2**WORD_BITS - 1
WORD_MIN = -(2**WORD_BITS)
MAX_SHIFT = 62
MAX_DIVIDE_SHIFT = 32

Role = Literal["input", "output", "state", "scratch", "table"]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def fraction_bits(peak: float) -> int:
    """The finest scale at which ±peak fits in a word."""
    return WORD_BITS - math.frexp(peak * (1 + 2.0**-24))[1]


def to_words(values: ArrayLike, frac: int) -> Integers:
    """Round to the nearest word, saturating."""
    scaled = np.floor(np.ldexp(np.asarray(values, float), frac) + 0.5)
    return np.asarray(np.clip(scaled, WORD_MIN, WORD_MAX), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of words that share one scale."""

    name: str
    role: Role
    size: int
    frac: int
    peak: float
    """The largest magnitude that the law means it to hold."""
    unit: str = ""
    values: Floats | None = None
    """A table's entries or a state's start, as intended. `words` is what the device holds."""

    @property
    def words(self) -> Integers:
        return np.zeros(self.size, np.int64) if self.values is None else to_words(self.values, self.frac)

    @property
    def resolution(self) -> float:
        return 2.0**-self.frac


@dataclass(frozen=True, eq=False)
class Slice:
    """Elements of a variable, picked by an array of their positions."""

    variable: Variable
    index: Integers


@dataclass(frozen=True, eq=False)
class Product:
    """±Σ left·right over the last axis; the other axes are the result's."""

    left: Slice
    right: Slice
    negate: bool = False


@dataclass(frozen=True, eq=False)
class Dot:
    """result = saturate((Σ products + 2**shift // 2) >> shift).

    This one form is the matrix product, the sum, the elementwise product and the change of scale.
    """

    result: Slice
    products: tuple[Product, ...]
    shift: int


@dataclass(frozen=True, eq=False)
class Move:
    """result = source, at the same scale."""

    result: Slice
    source: Slice


@dataclass(frozen=True, eq=False)
class Clamp:
    """result = min(max(value, low), high). The limit is intended, so it is no saturation."""

    result: Slice
    value: Slice
    low: Slice
    high: Slice


@dataclass(frozen=True, eq=False)
class Select:
    """result = then if left > right, else otherwise."""

    result: Slice
    left: Slice
    right: Slice
    then: Slice
    otherwise: Slice


@dataclass(frozen=True, eq=False)
class Lookup:
    """result = table[floor(position)], the position held within the table."""

    result: Slice
    table: Variable
    position: Slice


@dataclass(frozen=True, eq=False)
class Divide:
    """result = saturate(numerator · 2**shift / denominator), halves rounded away from zero.

    A negative shift scales the denominator up. Division by zero saturates, with the numerator's
    sign (0/0 is positive).
    """

    result: Slice
    numerator: Slice
    denominator: Slice
    shift: int


@dataclass(frozen=True, eq=False)
class Repeat:
    """The body, a fixed number of times."""

    count: int
    body: tuple[Operation, ...]


Store = Dot | Move | Clamp | Select | Lookup | Divide
Operation = Store | Repeat


def operands(operation: Store) -> tuple[Slice, ...]:
    """What an operation reads, in the order of its fields. A look-up's table is left out."""
    match operation:
        case Dot():
            return tuple(side for p in operation.products for side in (p.left, p.right))
        case Move():
            return (operation.source,)
        case Clamp():
            return (operation.value, operation.low, operation.high)
        case Select():
            return (operation.left, operation.right, operation.then, operation.otherwise)
        case Lookup():
            return (operation.position,)
        case Divide():
            return (operation.numerator, operation.denominator)


def stores(operations: tuple[Operation, ...]) -> Iterator[Store]:
    """Every operation that writes, with each loop's body once."""
    for operation in operations:
        if isinstance(operation, Repeat):
            yield from stores(operation.body)
        else:
            yield operation


@dataclass(frozen=True, eq=False)
class Kernel:
    """One step of a law.

    A step saturates each input to a word, then runs the operations in order and each one's
    elements in row-major order. Inputs and outputs are scalars. Only state outlives a step.
    """

    name: str
    variables: tuple[Variable, ...]
    operations: tuple[Operation, ...]

    def having(self, role: Role) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable.role == role)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.having("input")

    @property
    def outputs(self) -> tuple[Variable, ...]:
        return self.having("output")
