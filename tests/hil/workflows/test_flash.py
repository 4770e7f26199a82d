"""`hil flash`, as far as it goes with no board: QEMU and a real MicroPython, each behind a pseudo-terminal."""

import contextlib
import os
import re
import subprocess
import threading
import tty
from types import SimpleNamespace

import pytest

import hil
from firmware.runtime.registers import identity
from firmware.runtime.sources import chips
from targets.errors import SetupError, TargetError
from targets.links.modbus.client import LinkSettings
from targets.runners import FirmwareBuild, find_runner
from targets.runners.micropython import interpreter
from targets.system import flashing
from targets.system.process import child
from tests.support import lack, need, run_hil
from tests.targets.counting_law import counting_kernel
from tests.targets.serial_bridge import started

LONG_TIMEOUTS = LinkSettings(timeout_s=3, boot_s=40)


@contextlib.contextmanager
def board_with_a_drive(name, folder):
    """Like a board's interface chip: once an image is on the drive, QEMU boots that very file."""
    chip = chips()[name]
    qemu = need("qemu-system-arm")
    finished = threading.Event()
    drive = folder / "drive"
    drive.mkdir()
    image = drive / f"firmware.{chip.drive_format}"
    port = folder / "port"

    def program():
        size = 0
        while not finished.wait(0.2) and not (size and size == image.stat().st_size):
            size = image.stat().st_size if image.exists() else 0
        where = f",addr={chip.flash[0]},force-raw=on" if chip.drive_format == "bin" else ""
        command = [qemu, "-M", chip.qemu, "-nodefaults", "-display", "none", "-icount", "shift=0"]
        command += ["-device", f"loader,file={image}{where}", *["-serial", "null"] * chip.qemu_serial, "-serial", "pty"]
        with child("QEMU", command) as machine:
            port.symlink_to(re.search(r"/dev/\S+", machine.first_line())[0])
            finished.wait()

    thread = threading.Thread(target=program)
    thread.start()
    try:
        yield drive, port
    finally:
        finished.set()
        thread.join()


@pytest.mark.slow
def test_a_board_is_flashed_through_its_drive_then_tested_and_refused_for_another_rig(tmp_path):
    timeouts = {"target.timeout": "3 s", "target.boot": "40 s"}
    exact = {"id": "exact", "metric": "firmware.mismatches", "max": 0}
    brief = timeouts | {"scenario.duration": "1 h", "require": [exact]}
    with board_with_a_drive("nrf51", tmp_path) as (drive, port):
        options = ["--drive", drive, "--port", port, *(f"--set={key}={value}" for key, value in timeouts.items())]
        done = run_hil("flash", "digester", "--target", "nrf51", *options, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert re.search("runs firmware [0-9a-f]{16}, which is this rig's", done.stdout)
        assert hil.run("digester", target=f"rtu:{port}", overrides=brief).verdict == "pass"
        other = hil.run("digester", target=f"rtu:{port}", overrides=brief | {"signals.steam.range": [-19, 19]})
    assert other.verdict == "error"
    assert "runs another image" in other.problems[0]


@pytest.mark.slow
def test_a_nucleo_boots_the_bin_that_is_copied_to_its_drive(tmp_path):
    kernel = counting_kernel()
    build = find_runner("stm32f4").build(kernel)
    with board_with_a_drive("stm32f4", tmp_path) as (drive, port):
        flashing.load(flashing.choose_loader("stm32f4", drive, None), build)
        flashing.confirm(f"rtu:{port}", identity(kernel), LONG_TIMEOUTS)
    assert [path.name for path in drive.iterdir()] == ["firmware.bin"]


def test_a_board_that_kept_its_old_image_is_not_confirmed():
    runner = find_runner("nrf51")
    kernel = counting_kernel()
    with started(runner, runner.build(kernel)) as running:
        flashing.confirm(running.url, identity(kernel), LONG_TIMEOUTS)
        with pytest.raises(TargetError, match=f"runs another image: its identity is {identity(kernel):016x}"):
            flashing.confirm(running.url, 1, LinkSettings(timeout_s=10, boot_s=0))


def test_a_silent_board_is_not_confirmed():
    terminal, port = os.openpty()
    with open(terminal, "rb"), open(port, "rb"), pytest.raises(TargetError, match=r"not confirmed .* did not answer"):
        flashing.confirm(f"rtu:{os.ttyname(port)}", 1, LinkSettings(timeout_s=0.05, boot_s=0))


def test_mpremote_loads_a_real_micropython_which_then_reports_the_identity(tmp_path):
    runner = find_runner("micropython")
    kernel = counting_kernel()
    if missing := runner.missing():
        lack(missing)
    build = runner.build(kernel)
    (tmp_path / "machine.py").write_text("def reset():\n    pass\n")
    terminal, repl = os.openpty()
    tty.setraw(repl)
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with (
        open(terminal, "rb"),
        open(repl, "rb", 0) as console,
        subprocess.Popen(interpreter(), cwd=tmp_path, **ends) as board,
    ):
        try:
            assert console.read(1)
            flashing.load(flashing.choose_loader("micropython", None, os.ttyname(repl)), build)
        finally:
            board.kill()
    loaded = {name: (tmp_path / name).read_bytes() for name in build.files}
    assert loaded == build.files
    with started(runner, FirmwareBuild(loaded)) as running:
        flashing.confirm(running.url, identity(kernel), LONG_TIMEOUTS)


def test_pyocd_takes_our_command_and_its_failure_is_reported():
    build = find_runner("nrf51").build(counting_kernel())
    with pytest.raises(TargetError, match=r"(?s)pyocd failed: .*No connected debug probe"):
        flashing.load(flashing.choose_loader("nrf51", None, "no-probe-has-this-id"), build)


def test_the_port_is_found_only_where_one_board_could_be_meant(monkeypatch):
    ports = [SimpleNamespace(device="micro-bit", vid=0x0D28), SimpleNamespace(device="modem", vid=None)]
    monkeypatch.setattr(flashing.list_ports, "comports", lambda: ports)
    microbit, nucleo = (flashing.choose_loader(chip, None, None) for chip in ("nrf51", "stm32f4"))
    assert flashing.board_url(None, microbit) == "rtu:micro-bit"
    with pytest.raises(TargetError, match="no Nucleo-F411RE is on USB"):
        flashing.board_url(None, nucleo)
    ports.append(SimpleNamespace(device="second", vid=0x0D28))
    with pytest.raises(TargetError, match="micro-bit, second"):
        flashing.board_url(None, microbit)


def test_wrong_choices_are_refused_before_anything_is_loaded(tmp_path):
    cases = {
        ("plc", None, None): "cannot be flashed",
        ("nrf51", tmp_path / "absent", None): "is not a folder",
        ("nrf51", tmp_path, "7"): "not both",
    }
    for choice, message in cases.items():
        with pytest.raises(SetupError, match=message):
            flashing.choose_loader(*choice)


@pytest.mark.parametrize(("target", "tool"), [("stm32f4", "pyocd"), ("micropython", "mpremote")])
def test_a_missing_loader_is_named_with_the_line_that_installs_it(target, tool, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(TargetError, match=f"pip install {tool}"):
        flashing.choose_loader(target, None, None)
