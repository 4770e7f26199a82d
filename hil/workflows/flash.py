"""Putting a rig's firmware on a board."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from firmware.runtime.registers import identity
from hil.core.errors import InputError
from hil.rigfile.document import locate_errors
from hil.rigfile.load import RigFile
from hil.workflows.build import only_design
from hil.workflows.runtime_settings import runtime_settings
from targets.devices.firmware import url_on_line
from targets.links.modbus.client import LinkSettings
from targets.links.modbus.wire import is_url
from targets.runners import find_runner
from targets.system import flashing


def flash_board(
    rig_file: RigFile,
    case: str | None,
    *,
    target: str | None,
    port: str | None,
    drive: Path | None,
    probe: str | None,
    say: Callable[[str], None],
) -> str:
    """Build the firmware, load it, and read its identity back from the board.

    Args:
        rig_file: The rig.
        case: Whose firmware, where the cases override the design.
        target: The chip, in place of `target.device`.
        port: The board's Modbus port. By default it is found on USB.
        drive: The board's USB drive, to copy the image to.
        probe: Which board, where several are plugged in.
        say: Told when the loading starts.

    Returns:
        A sentence that says what the board now runs.
    """
    if rig_file.schema.target.image is not None:
        cause = "`hil flash` loads only what it builds. Load that image with pyocd"
        raise InputError(f"{rig_file.source}: target.image: {cause}")
    setup, design = only_design(rig_file, case)
    section = setup.schema.target
    name = target or section.device
    loader = flashing.choose_loader(name, drive, probe)
    url = flashing.board_url(port or (section.device if is_url(section.device) else None), loader)
    with locate_errors(setup.source):
        settings = runtime_settings(setup)
        built = find_runner(name).build(design.kernel, settings)

    route = f"through {drive}" if drive else f"with {loader.tool}"
    say(f"Loading {setup.schema.name} {route}.")
    flashing.load(loader, built)
    expected = identity(design.kernel)
    link = LinkSettings(settings.line.unit, section.timeout, section.retries, section.boot)
    flashing.confirm(url_on_line(url, settings.line), expected, link, settings)
    return f"The board at {url} runs firmware {expected:016x}, which is this rig's."
