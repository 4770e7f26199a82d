"""What holds for every input: no accumulator wraps, and no word is read before it is written."""

from __future__ import annotations

import numpy as np

from firmware.errors import DesignError
from firmware.kernel.program import WORD_MAX, WORD_MIN, Dot, Integers, Kernel, Slice, operands, stores


def _largest_words(part: Slice) -> Integers:
    """Every store and every input saturates, so no word can be larger, whatever the inputs."""
    if part.variable.role == "table":
        return np.abs(part.variable.words[part.index])
    return np.full(part.index.shape, -WORD_MIN)


def accumulator_reach(dot: Dot) -> int:
    """The largest magnitude of any partial sum, the rounding constant included."""
    totals = np.zeros(dot.result.index.shape, object)
    for product in dot.products:
        sizes = _largest_words(product.left) * _largest_words(product.right)
        totals = totals + sizes.astype(object).sum(axis=-1)
    return int(np.max(totals)) + (1 << dot.shift) // 2


def can_wrap(dot: Dot) -> bool:
    return accumulator_reach(dot) >= 2**63


def can_saturate(dot: Dot) -> bool:
    return bool(accumulator_reach(dot) >> dot.shift > WORD_MAX)


def prove_safe(kernel: Kernel) -> None:
    """Raise `DesignError`, naming the variable, unless the kernel is safe for every input."""
    written = {s: np.full(s.size, s.role not in ("scratch", "output")) for s in kernel.variables}
    for operation in stores(kernel.operations):
        for part in operands(operation):
            if not written[part.variable][part.index].all():
                raise DesignError(f"{part.variable.name}: is read before it is written")
        if isinstance(operation, Dot) and can_wrap(operation):
            raise DesignError(f"{operation.result.variable.name}: its 64-bit accumulator could wrap")
        written[operation.result.variable][operation.result.index] = True
