import struct

import numpy as np
import pytest

from firmware.kernel import defects
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN
from tests.firmware.random_kernels import extreme_inputs, random_kernel

WHOLE = 2.0**28


def law(formula):
    """y = formula(k, x), on whole numbers."""
    k = KernelBuilder("law")
    k.output("y", formula(k, k.input("x", WHOLE)), WHOLE)
    return k.build()


def run(kernel, words):
    return IntegerEvaluator(kernel).run(words)[0][:, 0].tolist()


def summed(k, x):
    total = k.state("total", 0.0, WHOLE)
    k.assign(total, total + x)
    return total


def test_a_gain_leaves_the_operating_point_alone():
    kernel = law(lambda k, x: x)
    assert run(defects.patch_ports(kernel, {kernel.inputs[0]: defects.scaled(-2, 100)}), [100, 110]) == [100, 80]


def test_a_late_output_starts_from_the_operating_point_and_leaves_the_law_alone():
    kernel = law(summed)
    assert run(defects.patch_ports(kernel, {kernel.outputs[0]: defects.delayed(7)}), [1, 2, 3]) == [7, 1, 3]


def test_swapped_words_are_what_a_wrong_register_order_gives():
    rng = np.random.default_rng(0)
    words = [0, 1, -1, 0x8000, -0x8000, 0x1FFFF, *rng.integers(-(2**28), 2**28, 50).tolist()]
    words += (rng.integers(-4000, 4000, 50) * 65536 + rng.integers(-8000, 8000, 50)).tolist()
    packed = [struct.pack(">i", word) for word in words]
    expected = [min(max(struct.unpack(">i", b[2:] + b[:2])[0], WORD_MIN), WORD_MAX) for b in packed]
    kernel = law(lambda k, x: x)
    assert run(defects.patch_ports(kernel, {kernel.inputs[0]: defects.swapped}), words) == expected


def test_a_cut_coefficient_keeps_its_leading_bits():
    assert run(defects.cut_coefficients(law(lambda k, x: -0.7 * x), 4), [1600]) == [-1100]
    assert defects.cut_coefficients(law(lambda k, x: 0.75 * x), 4) is None


def test_a_frozen_state_starts_every_step_afresh():
    kernel = law(summed)
    assert run(defects.freeze(kernel, defects.behind(kernel, kernel.outputs)), [1, 2, 3]) == [1, 2, 3]
    assert defects.freeze(kernel, defects.behind(kernel, kernel.inputs)) is None


def test_a_limit_wraps_to_the_other():
    kernel = defects.wrap_limits(law(lambda k, x: k.clamp("limited", x, -10, 20)))
    assert run(kernel, [5, 20, 23, -10, -14]) == [5, 20, -7, -10, 16]


def test_a_word_wraps_as_in_twos_complement():
    words = [5, -5, 2**26, 3 * 2**25, -3 * 2**25, 7 * 2**25]
    expected = [(8 * word + 2**29) % 2**30 - 2**29 for word in words]
    assert run(defects.wrap_words(law(lambda k, x: 8 * x)), words) == expected


@pytest.mark.parametrize("seed", range(6))
def test_a_patch_that_does_nothing_changes_no_bit_of_any_kernel(seed):
    kernel = random_kernel(seed)
    patched = defects.patch_ports(kernel, dict.fromkeys([*kernel.inputs, *kernel.outputs], defects.scaled(1, 0)))
    inputs = extreme_inputs(kernel, seed, 40)
    for before, after in zip(IntegerEvaluator(kernel).run(inputs), IntegerEvaluator(patched).run(inputs), strict=True):
        assert np.array_equal(before, after)
