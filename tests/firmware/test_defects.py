"""Each deliberate defect, on small kernels whose answers are worked out by hand."""

import struct

import numpy as np
import pytest

from firmware.kernel import defects
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN
from tests.firmware.random_kernels import extreme_inputs, random_kernel

# The peak at which a variable's value is its word.
WHOLE_NUMBERS = 2.0**28


def kernel_of(formula):
    """Build the kernel y = formula(k, x), on whole numbers."""
    k = KernelBuilder("test")
    k.output("y", formula(k, k.input("x", WHOLE_NUMBERS)), WHOLE_NUMBERS)
    return k.build()


def run(kernel, words):
    """Take a step for each input word, and return the output words."""
    outputs, _ = IntegerEvaluator(kernel).run(words)
    return outputs[:, 0].tolist()


def integrator(k, x):
    """Write the running sum of x."""
    total = k.state("total", 0.0, WHOLE_NUMBERS)
    k.assign(total, total + x)
    return total


def test_a_gain_leaves_the_operating_point_alone():
    kernel = kernel_of(lambda k, x: x)
    faulty = defects.patch_ports(kernel, {kernel.inputs[0]: defects.scaled(-2, 100)})

    assert run(faulty, [100, 110]) == [100, 80]


def test_a_late_output_starts_from_the_operating_point_and_leaves_the_algorithm_alone():
    kernel = kernel_of(integrator)
    faulty = defects.patch_ports(kernel, {kernel.outputs[0]: defects.delayed(7)})

    assert run(faulty, [1, 2, 3]) == [7, 1, 3]


def test_swapped_words_are_what_a_wrong_register_order_gives():
    rng = np.random.default_rng(0)
    words = [0, 1, -1, 0x8000, -0x8000, 0x1FFFF, *rng.integers(-(2**28), 2**28, 50).tolist()]
    # A small low register keeps the swapped value within a word.
    words += (rng.integers(-4000, 4000, 50) * 65536 + rng.integers(-8000, 8000, 50)).tolist()
    expected = []
    for word in words:
        high, low = struct.unpack("2s2s", struct.pack(">i", word))
        swapped = int.from_bytes(low + high, signed=True)
        expected.append(min(max(swapped, WORD_MIN), WORD_MAX))
    kernel = kernel_of(lambda k, x: x)
    faulty = defects.patch_ports(kernel, {kernel.inputs[0]: defects.swapped})

    assert run(faulty, words) == expected


def test_a_cut_coefficient_keeps_its_leading_bits():
    faulty = defects.cut_coefficients(kernel_of(lambda k, x: -0.7 * x), 4)

    assert run(faulty, [1600]) == [-1100]
    assert defects.cut_coefficients(kernel_of(lambda k, x: 0.75 * x), 4) is None


def test_a_frozen_state_starts_every_step_afresh():
    kernel = kernel_of(integrator)
    faulty = defects.freeze(kernel, defects.behind(kernel, kernel.outputs))

    assert run(faulty, [1, 2, 3]) == [1, 2, 3]
    assert defects.freeze(kernel, defects.behind(kernel, kernel.inputs)) is None


def test_a_limit_wraps_to_the_other():
    kernel = defects.wrap_limits(kernel_of(lambda k, x: k.clamp("limited", x, -10, 20)))
    assert run(kernel, [5, 20, 23, -10, -14]) == [5, 20, -7, -10, 16]


def test_a_word_wraps_as_in_twos_complement():
    words = [5, -5, 2**26, 3 * 2**25, -3 * 2**25, 7 * 2**25]
    expected = [(8 * word + 2**29) % 2**30 - 2**29 for word in words]
    faulty = defects.wrap_words(kernel_of(lambda k, x: 8 * x))

    assert run(faulty, words) == expected


@pytest.mark.parametrize("seed", range(6))
def test_a_patch_that_does_nothing_changes_no_bit_of_any_kernel(seed):
    kernel = random_kernel(seed)
    patched = defects.patch_ports(kernel, dict.fromkeys([*kernel.inputs, *kernel.outputs], defects.scaled(1, 0)))
    inputs = extreme_inputs(kernel, seed, 40)
    for before, after in zip(IntegerEvaluator(kernel).run(inputs), IntegerEvaluator(patched).run(inputs), strict=True):
        assert np.array_equal(before, after)
