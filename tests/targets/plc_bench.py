"""Structured Text, compiled by either route and scanned one scan at a time, with a simulated clock and no link."""

import contextlib

import numpy as np
import pytest

from firmware.kernel.evaluate import IntegerEvaluator
from targets.runners.softplc.matiec import find_matiec
from targets.runners.softplc.soft_plc import compile_text
from targets.system.process import run_executable

ROUTES = ("translator", "matiec")
# Where the register map puts these, in double words.
INPUTS = 128
SATURATIONS = 257
OUTPUTS = 259
_DRIVER = """
#include <stdio.h>
#include "plc.h"
uint32_t plc_memory[1024];
int main(void)
{
    int64_t now_us;
    plc_start();
    while (fread(&now_us, sizeof now_us, 1, stdin) && fread(plc_memory, sizeof plc_memory, 1, stdin)) {
        plc_scan(now_us);
        fwrite(plc_memory, sizeof plc_memory, 1, stdout);
        fflush(stdout);
    }
}
"""


def compiler(route):
    """Return matiec, or None for the built-in translator. Skip the test if matiec is wanted and missing."""
    if route == "translator":
        return None
    return find_matiec() or pytest.skip("needs matiec: set HIL_IEC2C")


class Bench:
    """A running PLC program. `memory[n]` is %MDn, as a signed number."""

    def __init__(self, program):
        self.memory = np.zeros(1024, np.int32)
        self.exit_message = program.exit_message
        self.now_us = 0
        self._pipes = program.process

    def scan(self, times=1, after_us=1000):
        for _ in range(times):
            self.now_us += after_us
            self._pipes.stdin.write(np.int64(self.now_us).tobytes() + self.memory.tobytes())
            self._pipes.stdin.flush()
            if not (memory := self._pipes.stdout.read(self.memory.nbytes)):
                raise EOFError(self.exit_message())
            self.memory[:] = np.frombuffer(memory, np.int32)


@contextlib.contextmanager
def bench(text, route):
    """Compile a text by one of the `ROUTES`, and yield its `Bench`."""
    executable = compile_text(text, compiler(route), {"driver.c": _DRIVER})
    with run_executable("the bench", "bench", executable) as program:
        yield Bench(program)


def assert_text_matches_the_reference(text, kernel, inputs, route):
    """Run a kernel's text on a PLC, one request for each row of inputs, and check its outputs and saturations."""
    outputs = []
    totals = []
    with bench(text, route) as plc:
        plc.scan()
        for count, words in enumerate(inputs, 1):
            plc.memory[INPUTS : INPUTS + len(words) + 1] = *words, count << 16
            plc.scan()
            outputs.append(plc.memory[OUTPUTS : OUTPUTS + len(kernel.outputs)].copy())
            totals.append(plc.memory[SATURATIONS])
    expected, saturations = IntegerEvaluator(kernel).run(inputs)
    np.testing.assert_array_equal(outputs, expected)
    np.testing.assert_array_equal(totals, np.cumsum(saturations))
