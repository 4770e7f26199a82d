"""The generated C, compiled and run against the integer reference."""

import subprocess

import numpy as np
import pytest

from firmware.blocks.channel import WHOLE_NUMBERS
from firmware.emit import scalar
from firmware.emit.c import emit_c
from firmware.emit.lowering import lower
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN
from tests.firmware.c_programs import CORTEX_M0, UBSAN, run_law
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.support import need


def seeds(quick, slow):
    """List `quick` seeds that always run, then `slow` more that are marked slow."""
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow))]


def multiply_flags(seed):
    """Use the Cortex-M0 multiplication for every other seed."""
    return [CORTEX_M0] if seed % 2 else []


def assert_exact(seed, folder, *flags, compiler=None):
    """Check that a random kernel's C gives the reference's words and saturations."""
    kernel = random_kernel(seed)
    inputs = extreme_inputs(kernel, seed, 300)
    answers = run_law(emit_c(kernel), inputs, folder, *flags, compiler=compiler)
    np.testing.assert_array_equal(answers, np.column_stack(IntegerEvaluator(kernel).run(inputs)))


@pytest.mark.parametrize("seed", seeds(6, 24))
def test_c_matches_the_reference_under_ubsan_with_either_multiply(seed, tmp_path):
    assert_exact(seed, tmp_path, *UBSAN, *multiply_flags(seed))


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_gcc_has_no_warning_and_the_same_answers(seed, tmp_path):
    assert_exact(100 + seed, tmp_path, "-pedantic", *multiply_flags(seed), compiler=need("gcc"))


def test_ubsan_stops_code_that_overflows(tmp_path):
    kernel = random_kernel(0)
    sources = emit_c(kernel)
    sources["law.c"] = sources["law.c"].replace("(int64_t)(a) * (b)", "(int32_t)(a) * (b)")
    with pytest.raises(subprocess.CalledProcessError):
        run_law(sources, extreme_inputs(kernel, 0, 20), tmp_path, *UBSAN)


def test_products_and_quotients_are_those_of_arithmetic(tmp_path):
    k = KernelBuilder("by hand")
    a = k.input("a", WHOLE_NUMBERS)
    b = k.input("b", WHOLE_NUMBERS)
    k.output("product", a * b, WHOLE_NUMBERS)
    k.output("quotient", k.divide("quotient", a, b, WHOLE_NUMBERS))
    # (a, b): [product, quotient, saturations]
    cases = {
        (7, 2): [14, 4, 0],
        (-7, 2): [-14, -4, 0],
        (-70_000, -7_000): [490_000_000, 10, 0],
        (5, 0): [0, WORD_MAX, 1],
        (-5, 0): [0, WORD_MIN, 1],
        (WORD_MIN, -1): [WORD_MAX, WORD_MAX, 2],
        (-(2**31), 2**31 - 1): [WORD_MIN, -1, 3],
    }
    answers = run_law(emit_c(k.build()), list(cases), tmp_path, *UBSAN, CORTEX_M0)

    assert answers.tolist() == list(cases.values())


def test_random_kernels_reach_every_operation_both_written_out_and_in_a_loop():
    seen = set()

    def visit(body, looped):
        for statement in body:
            if isinstance(statement, scalar.Loop):
                visit(statement.body, looped or not statement.is_repeat)
            elif isinstance(statement, scalar.Add | scalar.Apply):
                seen.add((getattr(statement, "kind", scalar.Add).__name__, looped))

    for seed in range(30):
        visit(lower(random_kernel(seed)).body, looped=False)
    names = ("Add", "Move", "Clamp", "Select", "Lookup", "Divide")
    assert seen == {(name, looped) for name in names for looped in (False, True)}
