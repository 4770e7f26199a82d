"""Lowering a kernel's array operations to counted loops and scalar statements.

Small or sparse operations are unrolled, with their zero coefficients dropped. The rest become loops.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from firmware.emit.commentary import Descriptions, equation, stage_heading
from firmware.emit.names import Namer, plain_text, rig_prefix
from firmware.emit.scalar import (
    REPEAT_COUNTER_PREFIX,
    Add,
    Apply,
    Array,
    Begin,
    Comment,
    Constant,
    Element,
    End,
    Loop,
    Operand,
    Routine,
    Statement,
)
from firmware.kernel.bounds import can_saturate
from firmware.kernel.program import (
    Divide,
    Dot,
    Integers,
    Kernel,
    Lookup,
    Operation,
    Product,
    Repeat,
    Slice,
    Stage,
    Store,
    Variable,
    operands,
    stores,
)
from firmware.kernel.ranges import has_unit_gain
from firmware.kernel.scaling import ONE

# An identifier's prefix tells its role, and keeps it from being a keyword in any language.
_PREFIXES = {"input": "in", "output": "out", "state": "st", "scratch": "w", "table": "k"}
# Up to this many products or elements, a loop is no smaller than the unrolled statements.
_ALWAYS_UNROLLED = 4
# How many products or elements of larger operations a kernel may unroll in all. It bounds the code's size.
_UNROLL_BUDGET = 400
# A dense operation gains little from unrolling, so it may take only half of the budget.
_DENSE_UNROLL_LIMIT = _UNROLL_BUDGET // 2


def lower(kernel: Kernel) -> Routine:
    """Turn a kernel into the routine that every emitter prints."""
    lowering = _Lowering(kernel)
    body = lowering.block(kernel.operations, depth=0)
    return Routine(rig_prefix(kernel.name), tuple(lowering.arrays), tuple(lowering.constants.values()), body)


class _Lowering:
    def __init__(self, kernel: Kernel) -> None:
        self.arrays: list[Array] = []
        self.constants: dict[tuple[str, int, str], Constant] = {}
        self._descriptions = Descriptions(kernel)
        self._stages: list[Stage] = []
        self._namer = Namer()
        self._array_of: dict[Variable, Array] = {}
        self._unroll_budget = _UNROLL_BUDGET
        all_stores = list(stores(kernel.operations))
        self._lookup_tables = {store.table for store in all_stores if isinstance(store, Lookup)}
        self._read_counts = Counter(operand.variable for store in all_stores for operand in operands(store))
        # A table is declared only when a statement needs it, since many become literals.
        for variable in kernel.variables:
            if variable.role != "table":
                self._array(variable)

    def block(self, operations: tuple[Operation, ...], depth: int) -> tuple[Statement, ...]:
        """Lower operations that lie inside `depth` repeats."""
        body: list[Statement] = []
        for operation in operations:
            if operation.stage and operation.stage not in self._stages[-1:]:
                self._stages.append(operation.stage)
                body.append(Comment(stage_heading(len(self._stages), operation.stage)))
            if isinstance(operation, Repeat):
                loop_body = self.block(operation.body, depth + 1)
                body.append(Loop(f"{REPEAT_COUNTER_PREFIX}{depth}", operation.count, loop_body))
                continue
            statements = self._store(operation)
            body.append(Comment(equation(operation, lambda variable: self._array_of[variable].identifier)))
            body += statements
        return tuple(body)

    def _store(self, operation: Store) -> list[Statement]:
        if not self._claim_unrolling(operation):
            return self._looped(operation)
        if isinstance(operation, Dot):
            return self._unrolled_dot(operation)
        return self._unrolled_elementwise(operation)

    def _claim_unrolling(self, operation: Store) -> bool:
        """Decide whether to unroll an operation, and if so take its cost from the budget."""
        if isinstance(operation, Dot):
            unrolled_cost = sum(int(_is_nonzero(product).sum()) for product in operation.products)
            looped_cost = sum(product.left.index.size for product in operation.products)
        else:
            unrolled_cost = operation.result.index.size
            looped_cost = unrolled_cost
        if unrolled_cost <= _ALWAYS_UNROLLED:
            return True
        # A loop multiplies by every zero too, so a sparse operation may take all that is left.
        is_sparse = 2 * unrolled_cost <= looped_cost
        allowed_cost = self._unroll_budget if is_sparse else min(self._unroll_budget, _DENSE_UNROLL_LIMIT)
        if unrolled_cost > allowed_cost:
            return False
        self._unroll_budget -= unrolled_cost
        return True

    def _unrolled_elementwise(self, operation: Store) -> list[Statement]:
        body: list[Statement] = []
        for position in np.ndindex(operation.result.index.shape):
            result = self._element_at(operation.result, position)
            sources = tuple(self._operand_at(operand, position) for operand in operands(operation))
            body.append(self._apply(operation, result, sources))
        return body

    def _unrolled_dot(self, dot: Dot) -> list[Statement]:
        dot = replace(dot, products=tuple(self._without_zeros(product) for product in dot.products))
        body: list[Statement] = []
        for position in np.ndindex(dot.result.index.shape):
            result = self._element_at(dot.result, position)
            summands = [
                (product, (*position, summand))
                for product in dot.products
                for summand in np.flatnonzero(_is_nonzero(product)[position]).tolist()
            ]
            cancelled_bits = _common_bits([product.left.variable for product, _ in summands], dot.shift)
            shift = dot.shift - cancelled_bits
            body.append(Begin(shift))
            for product, place in summands:
                if _is_literal(product.left.variable):
                    left = self._gain(product, cancelled_bits)
                else:
                    left = self._element_at(product.left, place)
                body.append(Add(left, self._operand_at(product.right, place), product.negate))
            body.append(End(result, shift, can_saturate(dot)))
        return body

    def _looped(self, operation: Store) -> list[Statement]:
        shape = operation.result.index.shape
        counters = [f"i{axis}" for axis in range(len(shape))]
        result = self._operand_in_loops(operation.result, counters)
        assert isinstance(result, Element)
        body: list[Statement] = []
        if isinstance(operation, Dot):
            body.append(Begin(operation.shift))
            for product in operation.products:
                if _is_literal(product.left.variable):
                    left = self._gain(product)
                else:
                    left = self._operand_in_loops(product.left, [*counters, "j"])
                right = self._operand_in_loops(product.right, [*counters, "j"])
                body += _loop("j", product.left.index.shape[-1], [Add(left, right, product.negate)])
            body.append(End(result, operation.shift, can_saturate(operation)))
        else:
            sources = tuple(self._operand_in_loops(operand, counters) for operand in operands(operation))
            body.append(self._apply(operation, result, sources))
        for counter, count in zip(reversed(counters), reversed(shape), strict=True):
            body = _loop(counter, count, body)
        return body

    def _apply(self, operation: Store, result: Element, sources: tuple[Operand, ...]) -> Apply:
        if isinstance(operation, Lookup):
            position_frac = operation.position.variable.frac
            return Apply(Lookup, result, sources, shift=position_frac, table=self._array(operation.table))
        if isinstance(operation, Divide):
            return Apply(Divide, result, sources, shift=operation.shift)
        return Apply(type(operation), result, sources)

    def _without_zeros(self, product: Product) -> Product:
        """Give a product a table of only its non-zero coefficients, in the order of their use."""
        table = product.left.variable
        is_shared = self._read_counts[table] > 1
        if table.role != "table" or table.values is None or table.size == 1 or is_shared:
            return product
        is_nonzero = _is_nonzero(product)
        if is_nonzero.all():
            return product
        values = table.values[product.left.index][is_nonzero]
        compact_positions = np.cumsum(is_nonzero).reshape(is_nonzero.shape) - 1
        # Dropped entries point at one zero past the end, which is never declared.
        index = np.where(is_nonzero, compact_positions, len(values))
        compact = replace(table, size=len(values) + 1, values=np.append(values, 0.0))
        if len(values):
            declared = self._array(replace(table, size=len(values), values=values))
            self._array_of[compact] = declared
            self._array_of[table] = declared
        return replace(product, left=Slice(compact, index))

    def _gain(self, product: Product, cancelled_bits: int = 0) -> Operand:
        """Give a product's one coefficient, less any low bits that its sum does not need."""
        gain = product.left.variable
        if has_unit_gain(product) and not _is_literal(product.right.variable):
            return int(gain.words[0]) >> cancelled_bits
        return self._constant(gain, cancelled_bits)

    def _constant(self, variable: Variable, cancelled_bits: int = 0) -> Operand:
        """Give a word its name, declaring it on first use. A bare 0, and the 1 of an offset, need none."""
        word = int(variable.words[0]) >> cancelled_bits
        frac = variable.frac - cancelled_bits
        if not variable.label and (word == 0 or variable.name == ONE):
            return word
        scale = f"q{frac}" if frac >= 0 else f"qm{-frac}"
        name = f"{variable.label or variable.name} {scale}"
        comment = self._descriptions.constant(variable)
        key = (name, word, comment)
        if key not in self.constants:
            self.constants[key] = Constant(self._namer("", name).upper(), word, comment)
        return self.constants[key]

    def _element_at(self, part: Slice, position: tuple[int, ...]) -> Element:
        return Element(self._array(part.variable), int(part.index[position]))

    def _operand_at(self, part: Slice, position: tuple[int, ...]) -> Operand:
        if _is_literal(part.variable):
            return self._constant(part.variable)
        return self._element_at(part, position)

    def _operand_in_loops(self, part: Slice, counters: list[str]) -> Operand:
        """Address the elements by loop counters, one for each axis."""
        if _is_literal(part.variable):
            return self._constant(part.variable)
        index = part.index
        position_table = None
        strides = _regular_strides(index)
        if strides is None:
            index = _without_constant_axes(index)
            position_table = self._position_table(part.variable, index)
            # The counters now step through that table.
            index = np.arange(index.size).reshape(index.shape)
            strides = _regular_strides(index) or []
        counter_strides = tuple((counter, stride) for counter, stride in zip(counters, strides, strict=True) if stride)
        return Element(self._array(part.variable), int(index.flat[0]), counter_strides, via=position_table)

    def _position_table(self, variable: Variable, index: Integers) -> Array:
        table = Array(
            identifier=self._namer(_PREFIXES["table"], f"{variable.name}_positions"),
            role="table",
            size=index.size,
            comment=f"positions in {plain_text(variable.name)}",
            words=tuple(index.ravel().tolist()),
            indexed=True,
        )
        self.arrays.append(table)
        return table

    def _array(self, variable: Variable) -> Array:
        """Give a variable's array, declaring it on first use."""
        if variable not in self._array_of:
            array = Array(
                identifier=self._namer(_PREFIXES[variable.role], variable.label or variable.name),
                role=variable.role,
                size=variable.size,
                comment=self._descriptions.variable(variable),
                words=tuple(variable.words.tolist()) if variable.role in ("table", "state") else (),
                indexed=variable.size > 1 or variable in self._lookup_tables,
            )
            self._array_of[variable] = array
            self.arrays.append(array)
        return self._array_of[variable]


def _common_bits(coefficients: list[Variable], shift: int) -> int:
    """Count the factors of two that a sum's coefficients share with its divisor, 2**shift, if all are literals."""
    if not all(map(_is_literal, coefficients)):
        return 0
    return math.gcd(1 << shift, *(int(variable.words[0]) for variable in coefficients)).bit_length() - 1


def _is_literal(variable: Variable) -> bool:
    return variable.role == "table" and variable.size == 1


def _is_nonzero(product: Product) -> NDArray[np.bool_]:
    """Mark the products whose coefficient is not zero once rounded."""
    if product.left.variable.role == "table":
        return np.asarray(product.left.variable.words[product.left.index] != 0)
    return np.full(product.left.index.shape, True)


def _regular_strides(index: Integers) -> list[int] | None:
    """Find each axis's stride, or return None if the positions are not evenly spaced."""
    first = index.flat[0]
    strides = []
    for axis, length in enumerate(index.shape):
        second = np.take(index, 1, axis).flat[0] if length > 1 else first
        strides.append(int(second - first))
    regular = first + sum(stride * grid for stride, grid in zip(strides, np.indices(index.shape), strict=True))
    return strides if np.array_equal(regular, index) else None


def _without_constant_axes(index: Integers) -> Integers:
    """Shorten to one entry each axis along which the positions do not change."""
    varies = [np.diff(index, axis=axis).any() for axis in range(index.ndim)]
    return index[tuple(slice(None) if axis_varies else slice(1) for axis_varies in varies)]


def _loop(counter: str, count: int, body: list[Statement]) -> list[Statement]:
    return body if count == 1 else [Loop(counter, count, tuple(body))]
