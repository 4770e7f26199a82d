"""Loading a build onto a board, and reading back what runs there."""

from __future__ import annotations

import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from serial.tools import list_ports

from firmware.runtime.settings import RuntimeSettings
from firmware.runtime.sources import Chip, chips
from targets.devices.firmware import check_built_in, read_identity
from targets.errors import SetupError, TargetError
from targets.links.modbus.client import LinkSettings, connect
from targets.links.modbus.wire import is_url, parse_url
from targets.runners import FirmwareBuild
from targets.system.process import folder_of, run_tool
from targets.system.toolchain import lacking

MICROPYTHON = "micropython"

# Loading takes seconds. A tool that is still running after this long has hung.
_LOAD_TIMEOUT_S = 120

# A board that is still restarting is asked for its identity this often.
_CONFIRM_RETRY_S = 0.2


@dataclass(frozen=True)
class Loader:
    """How a build reaches a board: by its USB drive if one is named, else by pyOCD or mpremote."""

    chip: Chip | None
    """None for MicroPython."""
    drive: Path | None
    probe: str | None
    """The debug probe's id for pyOCD, or the REPL's port for mpremote."""

    @property
    def tool(self) -> str:
        """The Python package that loads the board, where no drive is named."""
        return "pyocd" if self.chip else "mpremote"


def choose_loader(target: str, drive: Path | None, probe: str | None) -> Loader:
    """Return the loader for the options of `hil flash`. Raise if they conflict, or its tool is missing."""
    known_chips = chips()
    if target not in known_chips and target != MICROPYTHON:
        raise SetupError(
            f"the target {target} cannot be flashed. Give --target {', '.join(known_chips)} or {MICROPYTHON}"
        )
    loader = Loader(known_chips.get(target), drive, probe)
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
    """Return where the board will answer: at `port`, or else at the only USB serial port of its vendor."""
    if port:
        url = port if is_url(port) else f"rtu:{port}"
        parse_url(url)
        return url
    if not (loader.chip and loader.chip.usb_vendor):
        raise TargetError("there is no port to read the identity from. Give --port, the one wired to the UART")
    found = sorted(candidate.device for candidate in list_ports.comports() if candidate.vid == loader.chip.usb_vendor)
    if not found:
        raise TargetError(f"no {loader.chip.board} is on USB. Plug it in, or name its --port")
    if len(found) > 1:
        raise TargetError(f"several boards could be the {loader.chip.board}: {', '.join(found)}. Name one with --port")
    return f"rtu:{found[0]}"


def load(loader: Loader, build: FirmwareBuild) -> None:
    """Send a build to the board. Only `confirm` shows that the board runs it."""
    names = _files_to_load(loader, build)
    files = {name: build.files[name] for name in names}
    if loader.drive:
        _copy_to_drive(files, loader.drive)
        return
    if loader.chip:
        arguments = _pyocd_arguments(loader.chip, loader.probe, names)
    else:
        arguments = _mpremote_arguments(loader.probe, names)
    with folder_of(files) as folder:
        run_tool(loader.tool, [sys.executable, "-P", "-m", loader.tool, *arguments], folder, _LOAD_TIMEOUT_S)


def confirm(url: str, identity: int, settings: LinkSettings, built_in: RuntimeSettings | None = None) -> None:
    """Raise `TargetError` unless the board soon reports this identity, and has these settings built in.

    While it is being programmed, its port may vanish or its old firmware may still answer.
    """
    deadline = time.monotonic() + settings.boot_s
    while True:
        try:
            with connect(url, settings) as client:
                found, base = read_identity(client)
                if found == identity and built_in:
                    check_built_in(client, base, built_in)
            if found == identity:
                return
            cause = f"the board runs another image: its identity is {found:016x}, not {identity:016x}"
        except TargetError as error:
            cause = str(error)
        if time.monotonic() > deadline:
            raise TargetError(f"the firmware was sent, but is not confirmed at {url}: {cause}")
        time.sleep(_CONFIRM_RETRY_S)


def _files_to_load(loader: Loader, build: FirmwareBuild) -> list[str]:
    if loader.chip:
        return [f"firmware.{loader.chip.drive_format if loader.drive else 'hex'}"]
    modules = [name for name in build.files if name.endswith(".py")]
    # A board runs main.py when it starts, so that goes last.
    return sorted(modules, key=lambda name: name == "main.py")


def _pyocd_arguments(chip: Chip, probe: str | None, names: list[str]) -> list[str]:
    arguments = ["load", "--no-wait", f"--target={chip.pyocd}", *names]
    if probe:
        arguments.append(f"--uid={probe}")
    return arguments


def _mpremote_arguments(port: str | None, names: list[str]) -> list[str]:
    if port and os.path.exists(port):
        # The tool runs in another folder.
        port = os.path.abspath(port)
    arguments = ["connect", port or "auto", "resume"]
    for name in names:
        arguments += ["cp", name, f":{name}", "+"]
    return [*arguments, "reset"]


def _copy_to_drive(files: dict[str, bytes], drive: Path) -> None:
    try:
        for name, content in files.items():
            with open(drive / name, "wb") as file:
                file.write(content)
                file.flush()
                # Otherwise the bytes may wait in this computer's cache.
                os.fsync(file.fileno())
    except OSError as error:
        raise TargetError(f"cannot copy to {drive}: {error.strerror}") from error
