"""`python -m benchmarks [NAME]...` runs every benchmark, or those named. It exits with 1 if a goal is missed."""

from __future__ import annotations

import importlib
import os
import pkgutil
import sys

import benchmarks


def main(names: list[str]) -> int:
    """Run the named benchmarks, or all of them, and return the exit status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    known = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.name.startswith("_")]
    if set(names) - set(known):
        sys.exit(f"The benchmarks are: {' '.join(known)}")
    missed = 0
    print("| Benchmark | What | Measured | Goal | |\n| --- | --- | --- | --- | --- |")
    for name in names or known:
        for row in importlib.import_module(f"benchmarks.{name}").rows():
            outcome = "" if row.met is None else "met" if row.met else "MISSED"
            missed += outcome == "MISSED"
            print(f"| {name} | {row.what} | {row.measured} | {row.goal} | {outcome} |", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
