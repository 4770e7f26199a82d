"""Child processes that never outlive the rig."""

from __future__ import annotations

import contextlib
import os
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from targets.errors import TargetError

_START_S = 30.0


class Child:
    """A running program. It should end by itself when its standard input does."""

    def __init__(self, name: str, process: subprocess.Popen[bytes], log: IO[bytes]) -> None:
        self.name, self.process, self._log = name, process, log

    def first_line(self) -> str:
        """What it prints once it is ready."""
        output = self.process.stdout
        assert output is not None
        line = output.readline() if select.select([output], [], [], _START_S)[0] else b""
        if not line:
            raise TargetError(self.exit_message() or f"{self.name} did not start within {_START_S:g} s")
        return line.decode(errors="replace").strip()

    def exit_message(self) -> str:
        """How it ended, or nothing if it still runs."""
        try:
            status = self.process.wait(0.2)
        except subprocess.TimeoutExpired:
            return ""
        self._log.seek(0)
        said = self._log.read().decode(errors="replace").strip().splitlines()
        return f"{self.name} ended with status {status}" + (f": {said[-1]}" if said else "")


@contextlib.contextmanager
def child(
    name: str, command: Sequence[str | Path], folder: Path | None = None, keep_open: Sequence[int] = ()
) -> Iterator[Child]:
    """In a session of its own, so that Ctrl-C reaches the rig first and safe values can still be sent."""
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=folder,
                pass_fds=keep_open,
                start_new_session=True,
            )
        except OSError as error:
            raise TargetError(f"cannot start {name}: {error}") from error
        with process:
            try:
                yield Child(name, process, log)
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)


def python_module(module: str) -> list[str]:
    """The command that runs one of our modules, never one of that name in the user's folder."""
    root = str(Path(__file__).parents[2])
    start = f"import runpy, sys; sys.path.append({root!r}); runpy.run_module({module!r}, run_name='__main__')"
    return [sys.executable, "-P", "-c", start]


def run_tool(name: str, command: Sequence[str | Path], folder: Path, timeout_s: float = 600) -> str:
    """Run a program to its end, and give what it printed."""
    try:
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout_s)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TargetError(f"cannot run {name}: {error}") from error
    printed = (done.stdout + done.stderr).decode(errors="replace").strip()
    if done.returncode:
        raise TargetError(f"{name} failed: {printed[-2000:]}")
    return printed


@contextlib.contextmanager
def folder_of(files: dict[str, str] | dict[str, bytes]) -> Iterator[Path]:
    """A temporary folder that holds these files."""
    with tempfile.TemporaryDirectory(prefix="hilrig-") as name:
        for file, content in files.items():
            (Path(name) / file).write_bytes(content.encode() if isinstance(content, str) else content)
        yield Path(name)
