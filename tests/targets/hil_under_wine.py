"""Runs `hil` in a Windows Python under wine, and leaves each C compilation to whoever started it.

The compiler's own cache does not work under wine. So each job is printed as a line of JSON after `REQUEST`, and a line
on standard input says that it is done.
"""

import json
import sys

REQUEST = "compile: "


def compile_outside(_name, command, folder):
    print(f"\n{REQUEST}{json.dumps([str(folder), *map(str, command[1:])])}", flush=True)
    sys.stdin.readline()


if __name__ == "__main__":
    from hil.cli import main
    from targets.system import toolchain

    toolchain.run_tool = compile_outside
    main()
