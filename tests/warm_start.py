"""What the process imports from which `run_hil` forks each command. That saves three seconds on every one."""

import importlib
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import FloatEvaluator, IntegerEvaluator
from hil.cli import main

for module in ("hil.workflows.run", "hil.catalog.controllers.pid", "hil.compat.v1", "pandas"):
    importlib.import_module(module)

# The first call of a compiled function starts numba's own machinery.
builder = KernelBuilder("warm")
builder.output("y", builder.input("x", 1.0), 1.0)
kernel = builder.build()
FloatEvaluator(kernel).run([])
IntegerEvaluator(kernel).run([])


def run_command(arguments, cwd, environment, output_paths):
    """Become the `hil` command, with its standard output and error going to two files."""
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(output_paths, 1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.argv = ["hil", *arguments]
    main()
