"""Child processes that never outlive the rig."""

from __future__ import annotations

import contextlib
import os
import stat
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from targets.errors import TargetError

# A program is ready within a second on an idle computer. One that is silent for this long has hung.
_START_TIMEOUT_S = 30.0

# A program that has just crashed may take a moment to be gone.
_EXIT_WAIT_S = 0.2

# Enough for the compiler's first run, in which it builds its own libraries.
_TOOL_TIMEOUT_S = 600

# An error quotes this much of a tool's output, from the end, where the cause is.
_QUOTED_CHARACTERS = 2000

# The arguments of `Popen` that keep Ctrl-C from a program.
OWN_PROCESS_GROUP: dict[str, Any]
if sys.platform == "win32":
    OWN_PROCESS_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    _EXECUTABLE_SUFFIX = ".exe"
else:
    OWN_PROCESS_GROUP = {"start_new_session": True}
    _EXECUTABLE_SUFFIX = ""


class Child:
    """A running program. It should end by itself when its standard input does."""

    def __init__(self, name: str, process: subprocess.Popen[bytes], log: IO[bytes]) -> None:
        self.name = name
        self.process = process
        self._log = log

    def first_line(self) -> str:
        """Wait for the line that the program prints once it is ready, and return it."""
        output = self.process.stdout
        assert output is not None
        lines: list[bytes] = []
        # Windows cannot wait on a pipe with a time-out. The thread ends when the program does.
        reader = threading.Thread(target=lambda: lines.append(output.readline()), daemon=True)
        reader.start()
        reader.join(_START_TIMEOUT_S)
        line = b"".join(lines)
        if not line:
            raise TargetError(self.exit_message() or f"{self.name} did not start within {_START_TIMEOUT_S:g} s")
        return line.decode(errors="replace").strip()

    def exit_message(self) -> str:
        """Return how the program ended, with its last line of errors, or an empty string if it still runs."""
        try:
            status = self.process.wait(_EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            return ""
        self._log.seek(0)
        error_lines = self._log.read().decode(errors="replace").strip().splitlines()
        message = f"{self.name} ended with status {status}"
        return f"{message}: {error_lines[-1]}" if error_lines else message


@contextlib.contextmanager
def child(
    name: str, command: Sequence[str | Path], folder: Path | None = None, keep_open: Sequence[int] = ()
) -> Iterator[Child]:
    """Start a program, and kill it and its own children on leaving the context.

    It gets a process group of its own, so that Ctrl-C reaches the rig first and safe values can still be sent.

    Args:
        name: What error messages call it.
        command: The program and its arguments.
        folder: Its working folder.
        keep_open: File descriptors that it inherits. Windows has none to pass on.
    """
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=folder,
                pass_fds=keep_open,
                **OWN_PROCESS_GROUP,
            )
        except OSError as error:
            raise TargetError(f"cannot start {name}: {error}") from error
        with process:
            try:
                yield Child(name, process, log)
            finally:
                if process.poll() is None:
                    _kill_with_children(process)


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    # Only a command that starts a program needs it.
    import psutil

    descendants = []
    with contextlib.suppress(psutil.Error):
        descendants = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    for descendant in descendants:
        with contextlib.suppress(psutil.Error):
            descendant.kill()


def lower_priority(niceness: int) -> None:
    """Let this process give way to others, on a system that has niceness."""
    if sys.platform != "win32":
        os.nice(niceness)


def python_module(module: str) -> list[str]:
    """Return the command that runs one of our modules, never one of that name in the user's folder."""
    root = str(Path(__file__).parents[2])
    start = f"import runpy, sys; sys.path.append({root!r}); runpy.run_module({module!r}, run_name='__main__')"
    return [sys.executable, "-P", "-c", start]


def run_tool(name: str, command: Sequence[str | Path], folder: Path, timeout_s: float = _TOOL_TIMEOUT_S) -> str:
    """Run a program to its end and return what it printed. Raise `TargetError` if it fails."""
    try:
        finished = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout_s)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TargetError(f"cannot run {name}: {error}") from error
    printed = (finished.stdout + finished.stderr).decode(errors="replace").strip()
    if finished.returncode:
        raise TargetError(f"{name} failed: {printed[-_QUOTED_CHARACTERS:]}")
    return printed


@contextlib.contextmanager
def folder_of(files: dict[str, str] | dict[str, bytes]) -> Iterator[Path]:
    """Yield a temporary folder that holds these files, given by name."""
    # Windows cannot remove a program until a moment after it has ended.
    with tempfile.TemporaryDirectory(prefix="hilrig-", ignore_cleanup_errors=True) as name:
        for file, content in files.items():
            (Path(name) / file).write_bytes(content.encode() if isinstance(content, str) else content)
        yield Path(name)


@contextlib.contextmanager
def run_executable(name: str, file_name: str, executable: bytes) -> Iterator[Child]:
    """Start a program that has just been compiled, as `child` does, from a temporary file."""
    file_name += _EXECUTABLE_SUFFIX
    with folder_of({file_name: executable}) as folder:
        path = folder / file_name
        path.chmod(stat.S_IRWXU)
        with child(name, [path]) as running:
            yield running
