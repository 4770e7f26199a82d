"""Ctrl-C, and the other ways in which an operating system asks a command to stop."""

from __future__ import annotations

import contextlib
import signal
import sys
from collections.abc import Iterator


def treat_stop_requests_as_ctrl_c() -> None:
    """Let a command that is told to stop leave its device safe, and write its verdict."""

    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, interrupt)
    # `nohup` has set the hang-up to be ignored.
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, interrupt)


def ignore_ctrl_c() -> None:
    """Keep this process running through Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def children_ignoring_ctrl_c() -> Iterator[None]:
    """Keep Ctrl-C from the processes that start in here. It then reaches only the command, which ends them in order."""
    if sys.platform == "win32":
        import ctypes

        # With no handler, this sets whether Ctrl-C is ignored, which new processes inherit.
        set_ignoring = ctypes.windll.kernel32.SetConsoleCtrlHandler
        set_ignoring(None, True)
        try:
            yield
        finally:
            set_ignoring(None, False)
    else:
        from multiprocessing import resource_tracker

        # This helper of multiprocessing would lift the mask if it started later.
        resource_tracker.ensure_running()
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
