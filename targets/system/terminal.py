"""Pseudo-terminals, which stand in for the serial cable to QEMU and to MicroPython's Unix port."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

# Where Linux and macOS keep their pseudo-terminals.
_PORT_PREFIXES = ("/dev/pts/", "/dev/ttys")

# A prefix for a command that ignores its standard input. This shell waits for that to end, then kills the process group
# that they share. A background job loses its standard input, so it gets it as descriptor 1. A higher one might be the
# terminal's.
UNTIL_INPUT_ENDS = ("/bin/sh", "-c", '{ (read _ <&1; kill -s KILL 0) & } 1<&0; exec "$@" </dev/null', "sh")


@dataclass(frozen=True)
class PseudoTerminal:
    """The two ends of a serial line that exists only in the operating system."""

    device_end: BinaryIO
    """What the emulated board reads and writes. Close it here once a child process has inherited it."""
    port: str
    """The path that the rig opens as a serial port."""


def lacking_terminals() -> str:
    """Say that this operating system has no pseudo-terminals, or else return an empty string."""
    return "it needs a pseudo-terminal, which Windows lacks. Use WSL for this target" if sys.platform == "win32" else ""


@contextmanager
def pseudo_terminal(*, blocking: bool = True) -> Iterator[PseudoTerminal]:
    """Open a pseudo-terminal that passes every byte unchanged.

    The port stays open in this process. If the process dies, the next read at the device's end therefore fails.

    Args:
        blocking: Whether a read at the device's end waits for bytes.
    """
    # Windows has no such module.
    import tty

    device_descriptor, port_descriptor = os.openpty()
    with open(device_descriptor, "rb", buffering=0) as device_end, open(port_descriptor, "rb", buffering=0):
        tty.setraw(port_descriptor)
        os.set_blocking(device_descriptor, blocking)
        yield PseudoTerminal(device_end, os.ttyname(port_descriptor))


def is_pseudo_terminal(port: str) -> bool:
    """Return whether this serial port's path names a pseudo-terminal."""
    return port.startswith(_PORT_PREFIXES)
