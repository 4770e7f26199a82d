"""Keeping someone else's native code from ending this process with the status of a pass."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def exit_status_forced(status: int, message: str) -> Iterator[None]:
    """If a library calls C's `exit` within the block, print a message and end with this status, whatever it asked for.

    Windows has no way to take an exit handler back, so there the block runs unguarded.
    """
    if sys.platform == "win32":
        yield
        return
    is_inside = True

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # type: ignore[untyped-decorator]
    def on_exit(_: object) -> None:
        if is_inside:
            print(message, file=sys.stderr, flush=True)
            os._exit(status)

    c_library = ctypes.CDLL(None)
    # The handler is registered under its own address, so that it can be removed without any other.
    owner = ctypes.cast(on_exit, ctypes.c_void_p)
    c_library["__cxa_atexit"](on_exit, None, owner)
    try:
        yield
    finally:
        is_inside = False
        c_library["__cxa_finalize"](owner)
