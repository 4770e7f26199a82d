"""Pseudo-terminals, which stand in for the serial cable to an emulated board."""

from __future__ import annotations

import os
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

# Where Linux and macOS keep their pseudo-terminals.
_PORT_PREFIXES = ("/dev/pts/", "/dev/ttys")


@dataclass(frozen=True)
class PseudoTerminal:
    """The two ends of a serial line that exists only in the operating system."""

    device_end: BinaryIO
    """What the emulated board reads and writes. Close it here once a child process has inherited it."""
    port: str
    """The path that the rig opens as a serial port."""


@contextmanager
def pseudo_terminal() -> Iterator[PseudoTerminal]:
    """Open a pseudo-terminal that passes every byte unchanged.

    The port stays open in this process. If the process dies, the next read at the device's end therefore fails.
    """
    device_descriptor, port_descriptor = os.openpty()
    with open(device_descriptor, "rb", buffering=0) as device_end, open(port_descriptor, "rb", buffering=0):
        tty.setraw(port_descriptor)
        yield PseudoTerminal(device_end, os.ttyname(port_descriptor))


def is_pseudo_terminal(port: str) -> bool:
    """Return whether this serial port's path names a pseudo-terminal."""
    return port.startswith(_PORT_PREFIXES)
