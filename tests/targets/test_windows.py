"""The commands, in conda-forge's Python for Windows under wine. `tests/targets/setup-wine` prepares that."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest

from targets.system.process import child, run_tool
from targets.system.toolchain import compile_c, zig
from tests.support import EXAMPLES, ROOT, read_result
from tests.targets import hil_under_wine

WINDOWS = Path(os.environ.get("HIL_WINE") or ROOT / ".venv" / "extras" / "wine")
PYTHON = WINDOWS / "python" / "python.exe"

pytestmark = [
    pytest.mark.slow,
    # Wine makes each import slow, and far slower on a busy computer.
    pytest.mark.timeout(1200),
    pytest.mark.skipif(
        not (shutil.which("wine") and PYTHON.exists()), reason="needs wine: bash tests/targets/setup-wine"
    ),
]

OWN_CONTROLLER = EXAMPLES / "own-controller.toml"
# Wine's sockets are slow, so a test that uses them measures no margins.
SETTLES = 'require=[{metric="stability.cycle_amplitude", max=0.1}]'

# Of the examples' loop, 1.5 e^(-6 s) / (400 s² + 50 s + 1) under (48 s + 1.2) / 40 s, sampled every 2 s.
GAIN_MARGIN_DB = 10.89

# Packages that are written in Rust need this one function of Windows 10, which wine 8 lacks.
RANDOM_BYTES_LIBRARY = """
__declspec(dllimport) unsigned char SystemFunction036(void *bytes, unsigned long count);
__declspec(dllexport) int ProcessPrng(void *bytes, unsigned long long count) {
    return SystemFunction036(bytes, (unsigned long)count);
}
int DllMainCRTStartup(void) { return 1; }
"""


@pytest.fixture(scope="module", autouse=True)
def random_bytes_library():
    path = WINDOWS / "prefix" / "drive_c" / "windows" / "system32" / "bcryptprimitives.dll"
    if not path.exists():
        flags = ["-target", "x86_64-windows-gnu", "-shared", "-nostdlib", "-fno-stack-protector", "-ladvapi32"]
        path.write_bytes(compile_c({"random.c": RANDOM_BYTES_LIBRARY}, flags))


@pytest.fixture
def hil(tmp_path):
    """Run a command under wine, in a folder whose name has a space and an accent, and expect a pass."""
    folder = tmp_path / "Prüf stand"
    folder.mkdir()
    environment = os.environ | {
        "WINEPREFIX": str(WINDOWS / "prefix"),
        "WINEDEBUG": "-all",
        # Wine's own C library lacks functions that numpy needs.
        "WINEDLLOVERRIDES": "ucrtbase=n,b",
        "PYTHONPATH": str(ROOT),
        "LC_ALL": "C.UTF-8",
    }

    def run(*arguments):
        command = ["wine", PYTHON, "-P", hil_under_wine.__file__, *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        printed = []
        with subprocess.Popen(command, cwd=folder, env=environment, text=True, errors="replace", **pipes) as process:
            try:
                for line in process.stdout:
                    printed.append(line)
                    if line.startswith(hil_under_wine.REQUEST):
                        compile_for_windows(*json.loads(line.removeprefix(hil_under_wine.REQUEST)))
                        print(file=process.stdin, flush=True)
            except BaseException:
                process.kill()
                raise
        assert process.returncode == 0, "".join(printed)

    run.folder = folder
    return run


def compile_for_windows(windows_folder, *arguments):
    place = PureWindowsPath(windows_folder)
    folder = WINDOWS.joinpath("prefix", "dosdevices", place.drive.lower(), *place.parts[1:])
    target = [] if "-target" in arguments else ["-target", "x86_64-windows-gnu"]
    run_tool("the C compiler", [zig(), *arguments, *target], folder)


def assert_settles_at_the_set_point(folder):
    assert read_result(folder)["metrics"]["signal.temperature.final"] == pytest.approx(5, abs=0.05)


def test_a_run_on_the_model_gives_a_log_that_is_identified(hil):
    hil("run", OWN_CONTROLLER, "--target", "model", "--set", SETTLES, "--out", "run")
    assert_settles_at_the_set_point(hil.folder / "run")

    hil("identify", "run/trace.csv", "--input", "valve", "--output", "temperature", "--out", "model")
    gain = read_result(hil.folder / "model")["metrics"]["identify.valve.temperature.gain"]
    assert gain == pytest.approx(1.5, rel=0.05)


def test_a_device_is_tested_over_tcp(hil):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    with child("the device", [sys.executable, EXAMPLES / "pi_device.py", str(port)]):
        settings = ("--set", SETTLES, "--set", "scenario.duration=8 min")
        hil("run", EXAMPLES / "vendor-pi.toml", "--target", f"tcp://127.0.0.1:{port}", *settings, "--out", "run")

    assert_settles_at_the_set_point(hil.folder / "run")


def test_a_run_on_an_emulated_chip_gives_evidence_that_is_verified(hil):
    hil("run", OWN_CONTROLLER, "--target", "stm32f4", "--out", "run")
    gain_margin_db = read_result(hil.folder / "run")["metrics"]["margins.gain_db"]
    assert gain_margin_db == pytest.approx(GAIN_MARGIN_DB, abs=0.3)

    hil("keygen", "key")
    hil("certify", "run", "--key", "key", "--out", "evidence.zip")
    hil("verify", "evidence.zip", "--key", "key.pub")
