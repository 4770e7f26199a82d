"""Stands in for a board's `machine` on MicroPython's Unix port, which has no UART."""

import sys


def UART(*line: int, **options: int) -> object:
    """The pseudo-terminal whose descriptor is the program's argument. It must not block.

    Like a UART it is a stream with `readinto` and `write` that can be polled.
    """
    print("MicroPython {}.{}".format(*sys.implementation.version))
    return open(int(sys.argv[1]), "r+b")
