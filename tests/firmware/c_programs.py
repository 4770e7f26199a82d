"""Building and running the generated C on this computer."""

import subprocess

import numpy as np

from targets.system.toolchain import C_FLAGS, zig

# Any undefined behaviour stops the program.
UBSAN = ("-O0", "-fsanitize=undefined", "-fsanitize-trap=undefined")
# Selects the multiplication that is written for Cortex-M0.
CORTEX_M0 = "-D__ARM_ARCH_6M__"
# Reads a row of input words for each step, and writes the output words and the count of saturations.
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
    """Compile C sources, with zig unless another compiler is named. Any warning is an error."""
    for name, text in sources.items():
        (folder / name).write_text(text)
    command = [compiler] if compiler else [zig(), "cc"]
    c_files = [name for name in sources if name.endswith(".c")]
    done = subprocess.run([*command, *C_FLAGS, *flags, "-o", "program", *c_files], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[:2000]
    return folder / "program"


def run_law(sources, inputs, folder, *flags, compiler=None):
    """Compile and run generated C. Return a row for each step: the output words, then the saturations."""
    program = compile_program(sources | {"main.c": _STEPPER}, folder, *flags, compiler=compiler)
    done = subprocess.run([program], input=np.asarray(inputs, np.int32).tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.int32).reshape(len(inputs), -1)
