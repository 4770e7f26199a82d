"""The data types of a kernel: named arrays of words, and the operations on them.

A word `w` of a variable stands for `w / 2**frac`. Words are stored in 32 bits and saturate at ±2**29. The two spare
bits let 31 products of any two words add up in a 64-bit accumulator, and keep every word a small integer on a 32-bit
MicroPython board.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The bits of a word, without its sign.
WORD_BITS = 29
WORD_MAX = 2**WORD_BITS - 1
WORD_MIN = -(2**WORD_BITS)
# The longest shift of an accumulator: 2**shift must itself fit in a signed 64-bit integer.
MAX_SHIFT = 62
# The longest shift in a division: a word shifted this far still fits in 64 bits.
MAX_DIVIDE_SHIFT = 32
# A peak just below a power of two could round up to it and saturate. This factor gives it the next scale.
_ROUNDING_HEADROOM = 1 + 2.0**-24

Role = Literal["input", "output", "state", "scratch", "table"]
"""What a variable is for. State is kept from step to step, scratch lasts for one step, and a table is constant."""

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def fraction_bits(peak: float) -> int:
    """Choose the finest scale at which ±peak fits in a word."""
    _, integer_bits = math.frexp(peak * _ROUNDING_HEADROOM)
    return WORD_BITS - integer_bits


def to_words(values: ArrayLike, frac: int) -> Integers:
    """Round values to the nearest words with `frac` fraction bits, saturating."""
    scaled = np.floor(np.ldexp(np.asarray(values, float), frac) + 0.5)
    return np.asarray(np.clip(scaled, WORD_MIN, WORD_MAX), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of words that share one scale."""

    name: str
    role: Role
    size: int
    frac: int
    """The number of fraction bits: value = word / 2**frac."""
    peak: float
    """The largest magnitude that it is designed to hold."""
    unit: str = ""
    values: Floats | None = None
    """A table's entries or a state's initial value, before rounding."""
    label: str = ""
    """What generated code calls a constant, where `name` says too little."""

    @property
    def exact_values(self) -> Floats:
        """The initial contents before rounding: `values`, or zeros if it has none."""
        return np.zeros(self.size) if self.values is None else self.values

    @property
    def words(self) -> Integers:
        """The initial contents as the device stores them."""
        return np.zeros(self.size, np.int64) if self.values is None else to_words(self.values, self.frac)

    @property
    def resolution(self) -> float:
        """The value of a word's least significant bit."""
        return 2.0**-self.frac


@dataclass(frozen=True, eq=False)
class Slice:
    """Elements of a variable, picked by an array of their positions."""

    variable: Variable
    index: Integers


@dataclass(frozen=True, eq=False)
class Product:
    """A sum of products, ±Σ left·right, over the last axis. The other axes are the result's."""

    left: Slice
    right: Slice
    negate: bool = False


@dataclass(frozen=True)
class Stage:
    """A part of an algorithm as its specification would have it. It is a comment, and computes nothing."""

    title: str
    equations: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Staged:
    """What every operation has."""

    stage: Stage | None = field(default=None, kw_only=True, compare=False)


@dataclass(frozen=True, eq=False)
class Dot(_Staged):
    """A rounded sum of products: result = saturate((Σ products + 2**shift // 2) >> shift).

    This one form is the matrix product, the sum, the elementwise product and the change of scale.
    """

    result: Slice
    products: tuple[Product, ...]
    shift: int


@dataclass(frozen=True, eq=False)
class Move(_Staged):
    """A copy at the same scale: result = source."""

    result: Slice
    source: Slice


@dataclass(frozen=True, eq=False)
class Clamp(_Staged):
    """A limiter: result = min(max(value, low), high). Reaching a limit does not count as a saturation."""

    result: Slice
    value: Slice
    low: Slice
    high: Slice


@dataclass(frozen=True, eq=False)
class Select(_Staged):
    """A choice: result = then if left > right, else otherwise."""

    result: Slice
    left: Slice
    right: Slice
    then: Slice
    otherwise: Slice


@dataclass(frozen=True, eq=False)
class Lookup(_Staged):
    """A table look-up: result = table[floor(position)], with the position limited to the table."""

    result: Slice
    table: Variable
    position: Slice


@dataclass(frozen=True, eq=False)
class Divide(_Staged):
    """A division: result = saturate(numerator · 2**shift / denominator), with halves rounded away from zero.

    A negative shift scales the denominator up. Division by zero saturates, with the numerator's sign (0/0 is positive).
    """

    result: Slice
    numerator: Slice
    denominator: Slice
    shift: int


@dataclass(frozen=True, eq=False)
class Repeat(_Staged):
    """A loop that runs its body a fixed number of times."""

    count: int
    body: tuple[Operation, ...]


Store = Dot | Move | Clamp | Select | Lookup | Divide
Operation = Store | Repeat


def operands(operation: Store) -> tuple[Slice, ...]:
    """List what an operation reads, in the order of its fields. A look-up's table is left out."""
    match operation:
        case Dot():
            return tuple(side for product in operation.products for side in (product.left, product.right))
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
    """Yield every operation that writes a variable, going through each loop's body once."""
    for operation in operations:
        if isinstance(operation, Repeat):
            yield from stores(operation.body)
        else:
            yield operation


@dataclass(frozen=True)
class Nameplate:
    """Where a kernel comes from and how to call it, for the head of each generated file."""

    sample_time_s: float = 0.0
    """Zero for a kernel that belongs to no rig. It is the only field that the identity covers."""
    algorithms: tuple[str, ...] = ()
    """One line for each controller and estimator."""
    rig_sha256: str = ""
    signal_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest value of each signal, by name, as the rig file gives them."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """One step of a control algorithm.

    A step saturates each input to a word, then runs the operations in order and each one's
    elements in row-major order. Inputs and outputs are scalars. Only state outlives a step.
    """

    name: str
    variables: tuple[Variable, ...]
    operations: tuple[Operation, ...]
    nameplate: Nameplate = field(default_factory=Nameplate)
    first_release: Kernel | None = None
    """What hilrig 0.1.0 made of the same rig, where that differs. It has the same ports."""

    def having(self, role: Role) -> tuple[Variable, ...]:
        """Select the variables that have this role."""
        return tuple(variable for variable in self.variables if variable.role == role)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """The input variables, in the order in which they were declared."""
        return self.having("input")

    @property
    def outputs(self) -> tuple[Variable, ...]:
        """The output variables, in the order in which they were declared."""
        return self.having("output")
