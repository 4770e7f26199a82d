"""Loading a build onto a board, and reading back what runs there."""

from __future__ import annotations

import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from serial.tools import list_ports

from firmware.runtime.sources import Chip, chips
from targets.devices.firmware import read_identity
from targets.errors import SetupError, TargetError
from targets.links.modbus.client import LinkSettings, connect
from targets.links.modbus.wire import is_url, parse_url
from targets.runners import FirmwareBuild
from targets.system.process import folder_of, run_tool
from targets.system.toolchain import lacking

MICROPYTHON = "micropython"
_LOAD_S = 120
_RETRY_S = 0.2


@dataclass(frozen=True)
class Loader:
    """How a build reaches a board: by its USB drive if one is named, else by pyOCD or mpremote."""

    chip: Chip | None
    """None for MicroPython."""
    drive: Path | None
    probe: str | None

    @property
    def tool(self) -> str:
        return "pyocd" if self.chip else "mpremote"


def choose_loader(target: str, drive: Path | None, probe: str | None) -> Loader:
    known = chips()
    if target not in known and target != MICROPYTHON:
        raise SetupError(f"the target {target} cannot be flashed. Give --target {', '.join(known)} or {MICROPYTHON}")
    loader = Loader(known.get(target), drive, probe)
    if drive and probe:
        raise SetupError("give --drive or --probe, not both")
    if drive and not drive.is_dir():
        raise SetupError(f"--drive: {drive} is not a folder. Name the place where the board's USB drive is mounted")
    if not drive and loader.chip and not loader.chip.pyocd:
        raise SetupError(f"the chip.toml of {target} has no name for pyOCD. Give --drive")
    if not drive and (missing := lacking(loader.tool)):
        raise TargetError(missing)
    return loader


def board_url(port: str | None, loader: Loader) -> str:
    """Where the board will answer: at `port`, or else at the only USB serial port of its vendor."""
    if port:
        url = port if is_url(port) else f"rtu:{port}"
        parse_url(url)
        return url
    if not (loader.chip and loader.chip.usb_vendor):
        raise TargetError("there is no port to read the identity from. Give --port, the one wired to the UART")
    found = sorted(each.device for each in list_ports.comports() if each.vid == loader.chip.usb_vendor)
    if len(found) != 1:
        seen = f"several boards could be the {loader.chip.board}: {', '.join(found)}. Name one with --port"
        raise TargetError(seen if found else f"no {loader.chip.board} is on USB. Plug it in, or name its --port")
    return f"rtu:{found[0]}"


def load(loader: Loader, build: FirmwareBuild) -> None:
    chip, tool = loader.chip, [sys.executable, "-P", "-m", loader.tool]
    # A board runs main.py when it starts, so that goes last.
    names = sorted((name for name in build.files if name.endswith(".py")), key=lambda name: name == "main.py")
    if chip:
        names = [f"firmware.{chip.drive_format if loader.drive else 'hex'}"]
    files = {name: build.files[name] for name in names}
    if loader.drive:
        _copy(files, loader.drive)
        return
    if chip:
        command = [*tool, "load", "--no-wait", f"--target={chip.pyocd}", *names]
        command += [f"--uid={loader.probe}"] if loader.probe else []
    else:
        probe = os.path.abspath(loader.probe) if loader.probe and os.path.exists(loader.probe) else loader.probe
        copies = [word for name in names for word in ("cp", name, f":{name}", "+")]
        command = [*tool, "connect", probe or "auto", "resume", *copies, "reset"]
    with folder_of(files) as folder:
        run_tool(loader.tool, command, folder, _LOAD_S)


def confirm(url: str, identity: int, settings: LinkSettings) -> None:
    """Raise `TargetError` unless the board soon reports this identity.

    While it is being programmed, its port may vanish or its old firmware may still answer.
    """
    deadline = time.monotonic() + settings.boot_s
    while True:
        try:
            with connect(url, settings) as client:
                found, _ = read_identity(client)
            if found == identity:
                return
            cause = f"the board runs another image: its identity is {found:016x}, not {identity:016x}"
        except TargetError as error:
            cause = str(error)
        if time.monotonic() > deadline:
            raise TargetError(f"the firmware was sent, but is not confirmed at {url}: {cause}")
        time.sleep(_RETRY_S)


def _copy(files: dict[str, bytes], drive: Path) -> None:
    try:
        for name, content in files.items():
            with open(drive / name, "wb") as file:
                file.write(content)
                file.flush()
                # Otherwise the bytes may wait in this computer's cache.
                os.fsync(file.fileno())
    except OSError as error:
        raise TargetError(f"cannot copy to {drive}: {error.strerror}") from error
