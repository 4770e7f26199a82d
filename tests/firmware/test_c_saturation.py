import numpy as np
import pytest

from firmware.emit.c import emit_c
from firmware.kernel.program import WORD_MAX, WORD_MIN, Dot, Kernel, Product, Slice, Variable
from tests.firmware.c_programs import UBSAN, run_law

SHIFTS = range(34)
COPIES = 20


def summing_kernel():
    """(COPIES·a·b + c·d + e) / 2**shift for each shift, which is enough to saturate at every one."""
    a, b, c, d, e = inputs = [Variable(name, "input", 1, 0, 1.0) for name in "abcde"]
    one = Variable("one", "table", 1, 0, 1.0, values=np.ones(1))
    outputs = [Variable(f"y{shift}", "output", 1, 0, 1.0) for shift in SHIFTS]
    products = tuple(
        Product(*(Slice(variable, np.zeros(count, np.int64)) for variable in pair))
        for pair, count in (((a, b), COPIES), ((c, d), 1), ((one, e), 1))
    )
    dots = tuple(Dot(Slice(y, np.array(0)), products, shift) for shift, y in zip(SHIFTS, outputs, strict=True))
    return Kernel("edges", (*inputs, *outputs, one), dots)


def inputs_for(total):
    first, rest = divmod(total, COPIES * WORD_MAX)
    second, rest = divmod(rest, WORD_MAX)
    return [first, WORD_MAX, second, WORD_MAX, rest]


@pytest.mark.parametrize("multiply", [(), ("-D__ARM_ARCH_6M__",)])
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
