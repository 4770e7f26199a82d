"""The manual lists exactly the deviations from MISRA C that cppcheck's addon finds in generated code."""

import re
import subprocess

import pytest

from firmware.emit.c import emit_c
from firmware.kernel.builder import KernelBuilder
from tests.support import ROOT, design_of, need


def nonlinear_kernel():
    """Return a kernel with the operations that the digester's lacks: a division, a look-up and loops."""
    k = KernelBuilder("nonlinear")
    x = k.input("x", 4.0)
    history = k.state("history", [0.0] * 300, 4.0)
    k.assign(history[:0:-1], history[-2::-1])
    with k.repeat(2):
        k.assign(history[0], k.divide("ratio", k.lookup("entry", k.table("entries", [1, 2, 3]), x), x, 4.0))
    k.output("y", history[-1])
    return k.build()


def broken_rules(sources, folder):
    for name, text in sources.items():
        (folder / name).write_text(text)
    command = [need("cppcheck"), "--addon=misra", "--std=c99", "--platform=arm32-wchar_t4", "--template={id}", "law.c"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return set(re.findall(r"misra-c2012-([\d.]+)", done.stderr))


@pytest.mark.slow
def test_the_listed_deviations_are_those_that_cppcheck_finds(tmp_path):
    listed = set(re.findall(r"^\| (\d+\.\d+) \|", (ROOT / "docs" / "reviewing.md").read_text("utf-8"), re.MULTILINE))

    found = broken_rules(emit_c(design_of("digester").kernel), tmp_path)
    found |= broken_rules(emit_c(nonlinear_kernel()), tmp_path)

    assert found == listed
