"""Structured Text, compiled by either route and scanned one scan at a time, with no clock and no link."""

import contextlib

import numpy as np
import pytest

from targets.runners.softplc.matiec import find_matiec
from targets.runners.softplc.soft_plc import compile_text
from targets.system.process import child, folder_of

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
    if route == "translator":
        return None
    return find_matiec() or pytest.skip("needs matiec: set HIL_IEC2C")


class Bench:
    """`memory[n]` is %MDn, as a signed number."""

    def __init__(self, program):
        self.memory, self.exit_message, self._pipes = np.zeros(1024, np.int32), program.exit_message, program.process

    def scan(self, times=1):
        for _ in range(times):
            self._pipes.stdin.write(self.memory.tobytes())
            self._pipes.stdin.flush()
            if not (memory := self._pipes.stdout.read(self.memory.nbytes)):
                raise EOFError(self.exit_message())
            self.memory[:] = np.frombuffer(memory, np.int32)


@contextlib.contextmanager
def bench(text, route):
    with folder_of({"bench": compile_text(text, compiler(route), {"driver.c": _DRIVER})}) as folder:
        (folder / "bench").chmod(0o700)
        with child("the bench", [folder / "bench"]) as program:
            yield Bench(program)
