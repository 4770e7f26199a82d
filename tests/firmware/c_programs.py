"""Building and running the generated C on this computer."""

import subprocess

import numpy as np

from targets.system.toolchain import C_FLAGS, zig

UBSAN = ("-O0", "-fsanitize=undefined", "-fsanitize-trap=undefined")
_STEPPER = """\
#include <stdio.h>
#include "law.h"

int main(void)
{
    static law_state state;
    int32_t in[LAW_INPUTS], out[LAW_OUTPUTS + 1];
    law_init(&state);
    while (fread(in, sizeof in, 1, stdin) == 1) {
        out[LAW_OUTPUTS] = (int32_t)law_step(&state, in, out);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def compile_program(sources, folder, *flags, compiler=None):
    """Any warning is an error. The compiler is zig unless another is named."""
    for name, text in sources.items():
        (folder / name).write_text(text)
    command = [*([compiler] if compiler else [zig(), "cc"]), *C_FLAGS, *flags, "-o", "program"]
    done = subprocess.run([*command, *(n for n in sources if n.endswith(".c"))], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[:2000]
    return folder / "program"


def run_law(sources, inputs, folder, *flags, compiler=None):
    """A row a step: the output words, then the saturations."""
    program = compile_program(sources | {"main.c": _STEPPER}, folder, *flags, compiler=compiler)
    done = subprocess.run([program], input=np.asarray(inputs, np.int32).tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.int32).reshape(len(inputs), -1)
