"""Code for one operating system stays in `targets/system/`, so that every command can start on Windows."""

import ast

import pytest
import serial

from targets.errors import TargetError
from targets.system.streams import PortStream
from targets.system.terminal import pseudo_terminal
from tests.support import ROOT

PACKAGES = ("firmware", "hil", "plant_sim", "targets")
# The second runs on a board.
EXEMPT = (ROOT / "targets" / "system", ROOT / "firmware" / "runtime" / "micropython")

# Windows lacks the first row. The others differ there, or exist only there.
MODULES = {
    *("fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"),
    *("signal", "select", "msvcrt", "winreg"),
}
# All of `os` that may be used. Most of the rest is missing on Windows, or does not work on its sockets and ports.
PORTABLE_OS = {
    *("environ", "getenv", "get_exec_path", "getpid", "cpu_count", "urandom", "devnull", "pathsep", "sep", "linesep"),
    *("path", "PathLike", "fspath", "fsencode", "fsdecode", "getcwd", "listdir", "scandir", "walk", "stat", "fstat"),
    *("replace", "renames", "remove", "unlink", "makedirs", "fsync", "dup", "dup2", "_exit"),
    *("open", "O_WRONLY", "O_CREAT", "O_EXCL", "SEEK_SET", "SEEK_CUR", "SEEK_END"),
}
NAMES = {"AF_UNIX", "MSG_DONTWAIT", "SO_REUSEPORT", "add_signal_handler", "pass_fds", "preexec_fn", "start_new_session"}


def unportable(source):
    """List the line and the name of each thing that a module may not use."""
    found = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=aliases):
                names = [alias.name for alias in aliases if alias.name in MODULES]
            case ast.ImportFrom(module="os", names=aliases):
                names = [alias.name for alias in aliases if alias.name not in PORTABLE_OS]
            case ast.ImportFrom(module=module) if module in MODULES:
                names = [module]
            case ast.Attribute(value=ast.Name(id="os"), attr=name) if name not in PORTABLE_OS:
                names = [name]
            case ast.Attribute(attr=name) | ast.keyword(arg=name) if name in NAMES:
                names = [name]
            case _:
                names = []
        found += [(node.lineno, name) for name in names]
    return found


def test_no_other_module_calls_one_operating_system():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    checked = [path for path in paths if not any(path.is_relative_to(folder) for folder in EXEMPT)]

    found = {str(path.relative_to(ROOT)): uses for path in checked if (uses := unportable(path.read_text("utf-8")))}

    assert checked
    assert found == {}


@pytest.mark.parametrize(
    "line",
    ["import fcntl", "from signal import SIGHUP", "os.killpg(1, 9)", "from os import fork", "Popen(pass_fds=[3])"],
)
def test_the_rule_finds_each_kind_of_use(line):
    assert unportable(line)


def test_the_stream_for_com_ports_passes_bytes_and_notices_a_lost_port():
    with pseudo_terminal() as terminal, serial.Serial(terminal.port) as port:
        stream = PortStream(port, timeout_s=10)
        assert stream.receive(0.005) == b""

        stream.send(b"ping")
        assert terminal.device_end.read(4) == b"ping"
        with open(terminal.device_end.fileno(), "wb", buffering=0, closefd=False) as device:
            device.write(b"pong")
        assert stream.receive(10) == b"pong"

        terminal.device_end.close()
        with pytest.raises(TargetError, match="is lost"):
            stream.receive(10)
