"""Stands in for a board's `machine` on MicroPython's Unix port, which has no UART, no pins and no watchdog."""

import sys


def UART(*line: int, **options: object) -> object:
    """The pseudo-terminal whose descriptor is the program's argument. It must not block.

    Like a UART it is a stream with `readinto` and `write` that can be polled.
    """
    print("MicroPython {}.{}".format(*sys.implementation.version))
    return open(int(sys.argv[1]), "r+b")


class WDT:
    """A hardware watchdog that never strikes."""

    def __init__(self, timeout: int) -> None:
        pass

    def feed(self) -> None:
        """Do nothing."""


def reset() -> None:
    """End the program."""
    sys.exit(1)
