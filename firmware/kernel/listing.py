"""A kernel flattened to scalar instructions on one array of memory, for the evaluators and the round-off bound.

None of this is shared with the emitters, so that each checks the other.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from firmware.kernel.program import (
    Clamp,
    Divide,
    Dot,
    Integers,
    Kernel,
    Lookup,
    Move,
    Operation,
    Repeat,
    Select,
    Slice,
    Store,
    Variable,
    operands,
)


class Opcode(IntEnum):
    """What an instruction does. Beside each are its arguments: addresses, unless they are plainly numbers."""

    DOT = 0  # first row of `Listing.products`, the row after its last, shift
    MOVE = 1  # source
    CLAMP = 2  # value, low, high
    SELECT = 3  # left, right, then, otherwise
    LOOKUP = 4  # position, the table's first entry, the table's size, the position's fraction bits
    DIVIDE = 5  # numerator, denominator, shift
    LOOP = 6  # the row at which the body starts, number of iterations. It follows the body, and has no result.


_OPCODES = {Move: Opcode.MOVE, Clamp: Opcode.CLAMP, Select: Opcode.SELECT, Lookup: Opcode.LOOKUP, Divide: Opcode.DIVIDE}

# The columns of `Listing.instructions`. Unused arguments are zero.
OPCODE = 0
RESULT = 1
FIRST_ARGUMENT = 2
_INSTRUCTION_COLUMNS = 6

# The columns of `Listing.products`: two addresses, and +1 or −1.
LEFT = 0
RIGHT = 1
SIGN = 2
_PRODUCT_COLUMNS = 3


@dataclass(frozen=True)
class Listing:
    """A kernel as scalar instructions. Its variables lie in memory one after another, in the kernel's order."""

    address: dict[Variable, int]
    """The address of each variable's first element."""
    instructions: Integers
    """One row for each element that an operation writes."""
    products: Integers
    """One row for each product that a DOT instruction sums."""

    def addresses(self, variables: tuple[Variable, ...]) -> Integers:
        """List the address of every element of these variables."""
        return np.array([self.address[variable] + i for variable in variables for i in range(variable.size)], np.int64)


def flatten(kernel: Kernel) -> Listing:
    """Turn a kernel into scalar instructions. Products with a zero coefficient are left out."""
    writer = _ListingWriter(kernel)
    writer.add(kernel.operations)
    return Listing(
        writer.address,
        instructions=np.array(writer.instructions, np.int64).reshape(-1, _INSTRUCTION_COLUMNS),
        products=np.array(writer.products, np.int64).reshape(-1, _PRODUCT_COLUMNS),
    )


class _ListingWriter:
    def __init__(self, kernel: Kernel) -> None:
        self.instructions: list[list[int]] = []
        self.products: list[list[int]] = []
        self.address: dict[Variable, int] = {}
        next_address = 0
        for variable in kernel.variables:
            self.address[variable] = next_address
            next_address += variable.size

    def add(self, operations: tuple[Operation, ...]) -> None:
        for operation in operations:
            if isinstance(operation, Repeat):
                body_start = len(self.instructions)
                self.add(operation.body)
                self._append(Opcode.LOOP, result=0, arguments=[body_start, operation.count])
            elif isinstance(operation, Dot):
                self._add_dot(operation)
            else:
                self._add_elementwise(operation)

    def _add_dot(self, dot: Dot) -> None:
        results = self._result_addresses(dot)
        product_rows = []
        for product in dot.products:
            left = self._addresses(product.left, len(results))
            right = self._addresses(product.right, len(results))
            signs = np.full(left.shape, -1 if product.negate else 1)
            coefficients = product.left.variable
            is_nonzero = np.full(left.shape, True)
            if coefficients.role == "table" and coefficients.values is not None:
                is_nonzero = (coefficients.values[product.left.index] != 0).reshape(left.shape)
            product_rows.append((np.stack([left, right, signs], axis=-1), is_nonzero))
        for element, result in enumerate(results):
            first_product = len(self.products)
            for rows, is_nonzero in product_rows:
                self.products += rows[element][is_nonzero[element]].tolist()
            self._append(Opcode.DOT, result, [first_product, len(self.products), dot.shift])

    def _add_elementwise(self, operation: Store) -> None:
        results = self._result_addresses(operation)
        shared_arguments = []
        if isinstance(operation, Lookup):
            shared_arguments = [self.address[operation.table], operation.table.size, operation.position.variable.frac]
        elif isinstance(operation, Divide):
            shared_arguments = [operation.shift]
        sources = np.hstack([self._addresses(operand, len(results)) for operand in operands(operation)])
        for result, source_addresses in zip(results, sources.tolist(), strict=True):
            self._append(_OPCODES[type(operation)], result, source_addresses + shared_arguments)

    def _append(self, opcode: Opcode, result: int, arguments: list[int]) -> None:
        row = [opcode.value, result, *arguments]
        self.instructions.append(row + [0] * (_INSTRUCTION_COLUMNS - len(row)))

    def _result_addresses(self, operation: Store) -> list[int]:
        result = operation.result
        return [self.address[result.variable] + position for position in result.index.ravel().tolist()]

    def _addresses(self, operand: Slice, result_count: int) -> Integers:
        """Give the operand's addresses, with one row for each element of the result."""
        return np.asarray(self.address[operand.variable] + operand.index).reshape(result_count, -1)
