"""Proofs for every possible input: no accumulator overflows, and no word is read before it is written."""

from __future__ import annotations

import numpy as np

from firmware.errors import DesignError
from firmware.kernel.program import WORD_MAX, WORD_MIN, Dot, Integers, Kernel, Slice, operands, stores

# The smallest magnitude that overflows a signed 64-bit accumulator.
_ACCUMULATOR_OVERFLOW = 2**63


def accumulator_reach(dot: Dot) -> int:
    """Compute the largest magnitude of any partial sum, the rounding constant included."""
    # Python's own integers are summed, since the total may not fit in 64 bits.
    totals = np.zeros(dot.result.index.shape, object)
    for product in dot.products:
        magnitudes = _largest_words(product.left) * _largest_words(product.right)
        totals = totals + magnitudes.astype(object).sum(axis=-1)
    rounding_constant = (1 << dot.shift) // 2
    return int(np.max(totals)) + rounding_constant


def can_wrap(dot: Dot) -> bool:
    """Tell whether some input could overflow the accumulator."""
    return accumulator_reach(dot) >= _ACCUMULATOR_OVERFLOW


def can_saturate(dot: Dot) -> bool:
    """Tell whether some input could give a result that is too large for a word."""
    return bool(accumulator_reach(dot) >> dot.shift > WORD_MAX)


def prove_safe(kernel: Kernel) -> None:
    """Raise `DesignError`, naming the variable, unless the kernel is safe for every input."""
    is_written = {
        variable: np.full(variable.size, variable.role in ("input", "state", "table")) for variable in kernel.variables
    }
    for operation in stores(kernel.operations):
        for operand in operands(operation):
            if not is_written[operand.variable][operand.index].all():
                raise DesignError(f"{operand.variable.name}: is read before it is written")
        if isinstance(operation, Dot) and can_wrap(operation):
            raise DesignError(f"{operation.result.variable.name}: its 64-bit accumulator could wrap")
        is_written[operation.result.variable][operation.result.index] = True


def _largest_words(operand: Slice) -> Integers:
    """Bound the magnitude of each word. Every store and every input saturates, so no input can exceed this."""
    if operand.variable.role == "table":
        return np.abs(operand.variable.words[operand.index])
    return np.full(operand.index.shape, -WORD_MIN)
