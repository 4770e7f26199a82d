"""Saturation in the generated C, at the exact edges of a word."""

import numpy as np
import pytest

from firmware.emit.c import emit_c
from firmware.kernel.program import WORD_MAX, WORD_MIN, Dot, Kernel, Product, Slice, Variable
from tests.firmware.c_programs import CORTEX_M0, UBSAN, run_law

SHIFTS = range(34)
# This many of the largest products saturate a word even at the longest shift.
COPIES = 20


def summing_kernel():
    """Make a kernel whose outputs are (COPIES·a·b + c·d + e) / 2**shift, for each shift."""

    def scalar(name, role, values=None):
        return Variable(name, role, size=1, frac=0, peak=1.0, values=values)

    def product(left, right, copies=1):
        index = np.zeros(copies, np.int64)
        return Product(Slice(left, index), Slice(right, index))

    inputs = [scalar(name, "input") for name in "abcde"]
    a, b, c, d, e = inputs
    one = scalar("one", "table", np.ones(1))
    outputs = [scalar(f"y{shift}", "output") for shift in SHIFTS]
    products = (product(a, b, COPIES), product(c, d), product(one, e))
    dots = tuple(Dot(Slice(y, np.array(0)), products, shift) for shift, y in zip(SHIFTS, outputs, strict=True))
    return Kernel("edges", (*inputs, *outputs, one), dots)


def inputs_for(total):
    """Choose a, b, c, d and e so that the sum is `total`."""
    a, remainder = divmod(total, COPIES * WORD_MAX)
    c, e = divmod(remainder, WORD_MAX)
    return [a, WORD_MAX, c, WORD_MAX, e]


@pytest.mark.parametrize("multiply", [(), (CORTEX_M0,)], ids=["long multiply", "Cortex-M0"])
def test_a_sum_saturates_exactly_at_the_edge_of_a_word_for_every_shift(multiply, tmp_path):
    edges = [(word << shift) - (1 << shift) // 2 for shift in SHIFTS for word in (WORD_MIN, WORD_MAX + 1)]
    totals = [edge + step for edge in edges for step in (-1, 0)]
    expected = []
    for total in totals:
        exact = [(total + (1 << shift) // 2) >> shift for shift in SHIFTS]
        words = [min(max(value, WORD_MIN), WORD_MAX) for value in exact]
        expected.append([*words, sum(word != value for word, value in zip(words, exact, strict=True))])
    answers = run_law(emit_c(summing_kernel()), list(map(inputs_for, totals)), tmp_path, *UBSAN, *multiply)
    assert answers.tolist() == expected
