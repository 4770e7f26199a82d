"""A kernel lowered to counted loops and scalar statements, in no particular language.

Small or sparse operations are written out, with their zero coefficients dropped. The rest become
loops. An emitter prints the statements below and decides nothing.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware.emit.names import Namer, describe, plain_text
from firmware.kernel import program as ops
from firmware.kernel.bounds import can_saturate
from firmware.kernel.program import Integers, Kernel, Role, Slice, Variable

_PREFIXES = {"input": "in", "output": "out", "state": "st", "scratch": "w", "table": "k"}
_ALWAYS_UNROLLED = 4
"""Up to this many products or elements, a loop is no smaller."""
_UNROLL_BUDGET = 400
"""How many more a kernel may write out. It bounds the code's size."""


@dataclass(frozen=True, eq=False)
class Array:
    """A variable or table. One of size 1 may be declared as a scalar, unless it is `indexed`."""

    identifier: str
    role: Role
    size: int
    comment: str
    words: tuple[int, ...]
    """A table's entries or a state's start; otherwise empty."""
    indexed: bool


@dataclass(frozen=True)
class Element:
    """array[base + Σ stride·counter], or array[via[the same]] where the positions are irregular."""

    array: Array
    base: int = 0
    strides: tuple[tuple[str, int], ...] = ()
    via: Array | None = None


Operand = Element | int


@dataclass(frozen=True)
class Comment:
    text: str


@dataclass(frozen=True)
class Loop:
    """counter = 0, 1, … count − 1."""

    counter: str
    count: int
    body: tuple[Statement, ...]


@dataclass(frozen=True)
class Begin:
    """accumulator = 2**shift // 2, which makes the later shift round to nearest."""

    shift: int


@dataclass(frozen=True)
class Add:
    """accumulator ±= left · right. It is proven never to leave 64 bits."""

    left: Operand
    right: Operand
    negate: bool


@dataclass(frozen=True)
class End:
    """result = accumulator >> shift (a floor), saturated and counted unless proven to fit."""

    result: Element
    shift: int
    saturate: bool


@dataclass(frozen=True)
class Apply:
    """One element of a `Move`, `Clamp`, `Select`, `Lookup` or `Divide`, which define its meaning."""

    kind: type[ops.Store]
    result: Element
    operands: tuple[Operand, ...]
    shift: int = 0
    """A division's shift, or the fraction bits of a look-up's position."""
    table: Array | None = None


Statement = Comment | Loop | Begin | Add | End | Apply


@dataclass(frozen=True)
class Routine:
    """One step. Inputs and outputs come in the kernel's order."""

    name: str
    arrays: tuple[Array, ...]
    body: tuple[Statement, ...]

    def having(self, role: Role) -> tuple[Array, ...]:
        return tuple(array for array in self.arrays if array.role == role)

    def statements(self) -> Iterator[Statement]:
        pending = list(reversed(self.body))
        while pending:
            yield (statement := pending.pop())
            if isinstance(statement, Loop):
                pending.extend(reversed(statement.body))

    @property
    def counters(self) -> tuple[str, ...]:
        return tuple(sorted({s.counter for s in self.statements() if isinstance(s, Loop)}))


def lower(kernel: Kernel) -> Routine:
    lowering = _Lowering(kernel)
    body = lowering.block(kernel.operations, depth=0)
    return Routine(plain_text(kernel.name), tuple(lowering.arrays), body)


class _Lowering:
    def __init__(self, kernel: Kernel) -> None:
        self.arrays: list[Array] = []
        self._name = Namer()
        self._array_of: dict[Variable, Array] = {}
        self._budget = _UNROLL_BUDGET
        everything = list(ops.stores(kernel.operations))
        self._looked_up = {op.table for op in everything if isinstance(op, ops.Lookup)}
        self._uses = Counter(part.variable for op in everything for part in ops.operands(op))
        for variable in kernel.variables:
            if variable.role != "table":
                self._array(variable)

    def block(self, operations: tuple[ops.Operation, ...], depth: int) -> tuple[Statement, ...]:
        body: list[Statement] = []
        for operation in operations:
            if isinstance(operation, ops.Repeat):
                body.append(Loop(f"lap{depth}", operation.count, self.block(operation.body, depth + 1)))
                continue
            body.append(Comment(plain_text(operation.result.variable.name)))
            body += self._unrolled(operation) if self._unrolls(operation) else self._looped(operation)
        return tuple(body)

    def _unrolls(self, operation: ops.Store) -> bool:
        cost = looped = operation.result.index.size
        if isinstance(operation, ops.Dot):
            cost = sum(int(_live(product).sum()) for product in operation.products)
            looped = sum(product.left.index.size for product in operation.products)
        if cost <= _ALWAYS_UNROLLED:
            return True
        # A loop multiplies by every zero too, so a sparse operation may take all that is left.
        if cost > (self._budget if 2 * cost <= looped else min(self._budget, _UNROLL_BUDGET // 2)):
            return False
        self._budget -= cost
        return True

    def _unrolled(self, operation: ops.Store) -> list[Statement]:
        if isinstance(operation, ops.Dot):
            operation = replace(operation, products=tuple(map(self._compact, operation.products)))
        body: list[Statement] = []
        for position in np.ndindex(operation.result.index.shape):
            result = Element(self._array(operation.result.variable), int(operation.result.index[position]))
            if not isinstance(operation, ops.Dot):
                sources = tuple(self._fixed(part, position) for part in ops.operands(operation))
                body.append(self._apply(operation, result, sources))
                continue
            adds = []
            for product in operation.products:
                for inner in np.flatnonzero(_live(product)[position]).tolist():
                    left, right = (self._fixed(p, (*position, inner)) for p in (product.left, product.right))
                    adds.append(Add(left, right, product.negate))
            adds, shift = _in_lowest_terms(adds, operation.shift)
            body += [Begin(shift), *adds, End(result, shift, can_saturate(operation))]
        return body

    def _looped(self, operation: ops.Store) -> list[Statement]:
        shape = operation.result.index.shape
        counters = [f"i{axis}" for axis in range(len(shape))]
        result = self._moving(operation.result, counters)
        assert isinstance(result, Element)
        body: list[Statement] = []
        if isinstance(operation, ops.Dot):
            body.append(Begin(operation.shift))
            for product in operation.products:
                left, right = (self._moving(p, [*counters, "j"]) for p in (product.left, product.right))
                body += _loop("j", product.left.index.shape[-1], [Add(left, right, product.negate)])
            body.append(End(result, operation.shift, can_saturate(operation)))
        else:
            sources = tuple(self._moving(part, counters) for part in ops.operands(operation))
            body.append(self._apply(operation, result, sources))
        for counter, count in zip(reversed(counters), reversed(shape), strict=True):
            body = _loop(counter, count, body)
        return body

    def _apply(self, operation: ops.Store, result: Element, sources: tuple[Operand, ...]) -> Apply:
        if isinstance(operation, ops.Lookup):
            frac = operation.position.variable.frac
            return Apply(ops.Lookup, result, sources, frac, self._array(operation.table))
        return Apply(type(operation), result, sources, operation.shift if isinstance(operation, ops.Divide) else 0)

    def _compact(self, product: ops.Product) -> ops.Product:
        """The product with a table of its non-zero coefficients only, in the order of their use."""
        table = product.left.variable
        if table.role != "table" or table.values is None or table.size == 1 or self._uses[table] > 1:
            return product
        live = _live(product)
        values = table.values[product.left.index][live]
        if live.all():
            return product
        # Dropped entries point at one zero past the end, which is never declared.
        index = np.where(live, np.cumsum(live).reshape(live.shape) - 1, len(values))
        compact = replace(table, size=len(values) + 1, values=np.append(values, 0.0))
        if len(values):
            self._array_of[compact] = self._array(replace(table, size=len(values), values=values))
        return replace(product, left=Slice(compact, index))

    def _fixed(self, part: Slice, position: tuple[int, ...]) -> Operand:
        if _is_literal(part.variable):
            return int(part.variable.words[0])
        return Element(self._array(part.variable), int(part.index[position]))

    def _moving(self, part: Slice, counters: list[str]) -> Operand:
        if _is_literal(part.variable):
            return int(part.variable.words[0])
        index, via = part.index, None
        if (steps := _regular_steps(index)) is None:
            # An axis along which nothing changes needs no entries of its own.
            varies = [bool(np.diff(index, axis=axis).any()) for axis in range(index.ndim)]
            index = index[tuple(slice(None) if axis else slice(1) for axis in varies)]
            comment = f"positions in {plain_text(part.variable.name)}"
            identifier = self._name("k", f"{part.variable.name}_positions")
            via = Array(identifier, "table", index.size, comment, tuple(index.ravel().tolist()), True)
            self.arrays.append(via)
            index = np.arange(index.size).reshape(index.shape)
            steps = _regular_steps(index) or []
        strides = tuple((counter, step) for counter, step in zip(counters, steps, strict=True) if step)
        return Element(self._array(part.variable), int(index.flat[0]), strides, via)

    def _array(self, variable: Variable) -> Array:
        if variable not in self._array_of:
            words = tuple(variable.words.tolist()) if variable.role in ("table", "state") else ()
            identifier = self._name(_PREFIXES[variable.role], variable.name)
            indexed = variable.size > 1 or variable in self._looked_up
            array = Array(identifier, variable.role, variable.size, describe(variable), words, indexed)
            self._array_of[variable] = array
            self.arrays.append(array)
        return self._array_of[variable]


def _in_lowest_terms(adds: list[Add], shift: int) -> tuple[list[Add], int]:
    """The same rounded sum, less any power of two that its literal coefficients share with its divisor."""
    literals = [add.left for add in adds if isinstance(add.left, int)]
    if len(literals) < len(adds):
        return adds, shift
    bits = math.gcd(1 << shift, *literals).bit_length() - 1
    return [replace(add, left=left >> bits) for add, left in zip(adds, literals, strict=True)], shift - bits


def _is_literal(variable: Variable) -> bool:
    return variable.role == "table" and variable.size == 1


def _live(product: ops.Product) -> np.ndarray:
    if product.left.variable.role == "table":
        return np.asarray(product.left.variable.words[product.left.index] != 0)
    return np.full(product.left.index.shape, True)


def _regular_steps(index: Integers) -> list[int] | None:
    """Each axis's step, if the positions are an affine function of the counters."""
    first = index.flat[0]
    steps = [int(np.take(index, min(1, n - 1), axis).flat[0] - first) for axis, n in enumerate(index.shape)]
    regular = first + sum(step * grid for step, grid in zip(steps, np.indices(index.shape), strict=True))
    return steps if np.array_equal(regular, index) else None


def _loop(counter: str, count: int, body: list[Statement]) -> list[Statement]:
    return body if count == 1 else [Loop(counter, count, tuple(body))]


def position_text(element: Element) -> str:
    """`base + stride * counter …`, which reads the same in all our languages."""
    text = str(element.base) if element.base or not element.strides or element.strides[0][1] < 0 else ""
    for counter, stride in element.strides:
        term = counter if abs(stride) == 1 else f"{abs(stride)} * {counter}"
        text += f" {'-' if stride < 0 else '+'} {term}" if text else term
    return text
