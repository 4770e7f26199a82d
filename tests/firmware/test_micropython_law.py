"""The emitted module and its arithmetic, on real interpreters."""

import itertools
import os
import random
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from firmware.emit.micropython import emit_micropython
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import MAX_DIVIDE_SHIFT, MAX_SHIFT, WORD_MAX, WORD_MIN
from targets.system.process import folder_of
from targets.system.toolchain import lacking
from tests.firmware.micropython_tools import BOTH, KIND, desktop, extra, run_script, small_integers
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.support import lack

# With the heap locked, any allocation raises MemoryError. Each module runs twice, to show that init() restarts it.
STEPS = """
from array import array
for name, rows in DATA:
    law, seen, saturations = __import__(name), [], 0
    outputs = array("i", [0] * law.OUTPUTS)
    for _ in range(2):
        law.init()
        for row in rows:
            heap_lock()
            saturations = law.step(row, outputs)
            heap_unlock()
            seen.append(list(outputs) + [saturations])
    print(json.dumps(seen))
"""
# Runs one sum or one division for each case, and prints the word and the count of saturations.
ARITHMETIC = """
from array import array
import law
acc, word, i = law.acc, 0, 0
for name, case in DATA:
    if name == "divide":
        top, bottom, shift = case
    else:
        left, right, sign, shift = array("i", case[0]), array("i", case[1]), case[2], case[3]
    heap_lock()
    law.clear(acc)
    if name == "dot":
        law.dot(acc, sign, len(left), left, 0, 1, right, 0, 1)
    elif name == "mac":
        for i in range(len(left)):
            law.mac(acc, sign * left[i], right[i])
    word = law.divide(acc, top, bottom, shift) if name == "divide" else law.rounded(acc, shift)
    heap_unlock()
    print([word, law.saturations(acc)])
"""
# Words at the edges of the 15-bit limbs, and of a word itself.
WORDS = (0, 1, -1, 2, 3, 0x7FFF, 0x8000, -0x8000, -0x8001, 2**28, 2**28 + 1, WORD_MAX, WORD_MIN, WORD_MIN + 0x7FFF)


@pytest.fixture(scope="module")
def files():
    """The files of a MicroPython build, by name."""
    return KIND.build(random_kernel(0)).files


def assert_matches_reference(command, files, kernels, steps):
    """Check that each kernel, keyed by its seed, gives the reference's words and saturations twice over."""
    laws = {f"law{n}.py": emit_micropython(kernel) for n, kernel in kernels.items()}
    inputs = {n: extreme_inputs(kernel, n, steps) for n, kernel in kernels.items()}
    seen = run_script(command, STEPS, files | laws, [(f"law{n}", rows.tolist()) for n, rows in inputs.items()])
    for (n, kernel), rows in zip(kernels.items(), seen, strict=True):
        assert rows == 2 * np.column_stack(IntegerEvaluator(kernel).run(inputs[n])).tolist(), f"seed {n}"


@pytest.mark.parametrize("command", BOTH)
@pytest.mark.parametrize(
    "seeds", [pytest.param(range(12), id="few"), pytest.param(range(12, 80), id="many", marks=pytest.mark.slow)]
)
def test_random_kernels_match_the_reference_and_allocate_nothing(command, seeds, files):
    assert_matches_reference(command, files, {seed: random_kernel(seed) for seed in seeds}, steps=30)


def test_two_instances_of_the_class_keep_their_own_state(files):
    k = KernelBuilder("running total")
    total = k.state("total", 100, 2.0**28)
    k.assign(total, total + k.input("x", 2.0**28))
    k.output("total", total, 2.0**28)
    script = """
import law
first, second, out = law.RunningTotalController(), law.RunningTotalController(), [0]
for step, x in ((first.step, 1), (second.step, 20), (law.step, 300), (first.step, 1)):
    step([x], out)
    print(out[law.OUT_TOTAL])
print(law.st_total)
"""
    printed = run_script(desktop, script, files | {"law.py": emit_micropython(k.build())})

    assert printed == [101, 120, 400, 102, 400]


def test_a_repeat_may_be_longer_than_bytecode_can_jump(files):
    k = KernelBuilder("long")
    x = k.let("x", np.array([0.5, -0.25]) * k.input("hold", 1.0), 1.0)
    with k.repeat(2):
        for _ in range(300):
            k.assign(x, np.array([[0.6, 0.8], [-0.8, 0.6]]) @ x)
    k.output("y", x[0])
    assert_matches_reference(desktop, files, {0: k.build()}, steps=8)


def saturated(value):
    """Give [the value limited to a word, the count of saturations]."""
    word = min(max(value, WORD_MIN), WORD_MAX)
    return [word, int(word != value)]


def hard_sums():
    """Yield (left, right, sign, shift): products of edges, the longest sums, and sums beside a tie at each limit."""
    rng = random.Random(1)
    for a, b in itertools.product(WORDS, WORDS):
        for shift in (0, 1, 29, 30, rng.randrange(MAX_SHIFT + 1)):
            yield [a], [b], rng.choice((1, -1)), shift
    for shift, sign in itertools.product(range(MAX_SHIFT + 1), (1, -1)):
        for a, b in ((WORD_MIN, WORD_MIN), (WORD_MAX, WORD_MAX), (WORD_MIN + 0x7FFF, WORD_MIN + 0x7FFF)):
            yield [a] * 15, [b] * 15, sign, shift
        yield [WORD_MIN] * 31, [WORD_MIN] * 31, sign, min(shift, 58)
        left = [rng.randint(WORD_MIN, WORD_MAX) for _ in range(9)]
        right = [rng.randint(WORD_MIN, WORD_MAX) for _ in range(9)]
        yield left, right, sign, shift
    for shift, word, offset in itertools.product(range(1, 29), (WORD_MIN, WORD_MAX, -1, 0), (-1, 0, 1)):
        for half in (1 << shift - 1, -(1 << shift - 1)):
            yield [word, half, offset], [1 << shift, 1, 1], 1, shift


@pytest.mark.parametrize("command", BOTH)
def test_sums_round_and_saturate_as_unbounded_integers_do(command, files):
    cases = [(name, case) for case in hard_sums() for name in ("mac", "dot")]
    expected = []
    for _, (left, right, sign, shift) in cases:
        total = sign * sum(a * b for a, b in zip(left, right, strict=True))
        expected.append(saturated((total + (1 << shift) // 2) >> shift))

    assert run_script(command, ARITHMETIC, files, cases) == expected


@pytest.mark.parametrize("command", BOTH)
def test_division_rounds_and_saturates_as_fractions_do(command, files):
    rng = random.Random(2)
    shifts = range(-MAX_DIVIDE_SHIFT, MAX_DIVIDE_SHIFT + 1)
    cases = list(itertools.product(WORDS, WORDS, (shifts[0], -30, -29, -1, 0, 1, 2, 28, 29, 30, shifts[-1])))
    for shift in [*shifts] * 10:
        top = rng.randint(WORD_MIN, WORD_MAX) >> rng.randrange(30)
        bottom = rng.randint(WORD_MIN, WORD_MAX) >> rng.randrange(30)
        cases.append((top, bottom, shift))

    def quotient(top, bottom, shift):
        size = int(abs(Fraction(top, bottom)) * Fraction(2) ** shift + Fraction(1, 2)) if bottom else 2**31
        return saturated(-size if (top < 0) != (bottom < 0) else size)

    seen = run_script(command, ARITHMETIC, files, [("divide", case) for case in cases])
    assert seen == [quotient(*case) for case in cases]


def test_the_small_interpreter_does_catch_a_value_past_31_bits():
    script = "def double(x):\n    heap_lock()\n    x *= 2\n    heap_unlock()\n    return x\nprint(double(DATA))"
    assert run_script(small_integers, script, {}, 2**29 - 1) == [2**30 - 2]
    with pytest.raises(AssertionError, match="MemoryError"):
        run_script(small_integers, script, {}, 2**29)


@pytest.mark.parametrize(("command", "is_bytecode"), [(desktop, False), (small_integers, True)])
def test_viper_is_used_where_the_port_has_it(command, is_bytecode, files):
    script = "import fixed, law\nprint(json.dumps(law.dot is fixed.dot))"
    assert run_script(command, script, files) == [is_bytecode]


@pytest.mark.parametrize("architecture", ["armv6m", "armv7emsp", "xtensawin", "rv32imc"])
def test_every_file_compiles_with_mpy_cross(architecture, files):
    if missing := lacking("mpy_cross"):
        lack(missing)
    with folder_of(files) as folder:
        for name in files:
            subprocess.run([sys.executable, "-m", "mpy_cross", f"-march={architecture}", name], cwd=folder, check=True)
        assert len(list(folder.glob("*.mpy"))) == len(files)


@pytest.mark.slow
def test_every_file_type_checks_against_the_stubs(files):
    settings = (
        f"[mypy]\nstrict = True\nmypy_path = {extra('stubs')}\n"
        "follow_imports = silent\nfollow_imports_for_stubs = True\n"
        "[mypy-fixed_viper]\ndisallow_untyped_defs = False\ndisallow_incomplete_defs = False\n"
    )
    laws = {f"law{seed}.py": emit_micropython(random_kernel(seed)) for seed in range(1, 6)}
    # The mistake shows that the stubs are really read.
    sources = files | laws | {"mistake.py": "from machine import UART\nUART(0).read_into(bytearray(1))\n"}
    with folder_of(sources | {"mypy.ini": settings}) as folder:
        command = [sys.executable, "-P", "-m", "mypy", "--no-error-summary", *sources]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": ""})
    assert [line.split(":")[0] for line in done.stdout.splitlines()] == ["mistake.py"], done.stdout + done.stderr
    assert '"UART" has no attribute "read_into"' in done.stdout
