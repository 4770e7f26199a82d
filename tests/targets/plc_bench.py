"""Structured Text, compiled by either route and scanned one scan at a time, with no clock and no link."""

import contextlib

import numpy as np
import pytest

from targets.runners.softplc.matiec import find_matiec
from targets.runners.softplc.soft_plc import compile_text
from targets.system.process import run_executable

ROUTES = ("translator", "matiec")
_DRIVER = """
#include <stdio.h>
#include "plc.h"
uint32_t plc_memory[1024];
int main(void)
{
    plc_start();
    while (fread(plc_memory, sizeof plc_memory, 1, stdin)) {
        plc_scan();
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
        self._pipes = program.process

    def scan(self, times=1):
        for _ in range(times):
            self._pipes.stdin.write(self.memory.tobytes())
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
