"""`hil flash`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.commands import RigArgument, SetOption, load


def register(app: typer.Typer) -> None:
    app.command()(flash)


def flash(
    rig: RigArgument,
    target: Annotated[str | None, typer.Option(metavar="T", help="A chip from `hil list`, or micropython.")] = None,
    port: Annotated[
        str | None, typer.Option("--port", metavar="PORT", help="The board's Modbus port. By default, found on USB.")
    ] = None,
    drive: Annotated[Path | None, typer.Option(metavar="DIR", help="Copy to the board's USB drive.")] = None,
    probe: Annotated[
        str | None, typer.Option(metavar="ID", help="Which board: pyOCD's probe id, or the port of MicroPython's REPL.")
    ] = None,
    assignments: SetOption = None,
) -> None:
    """Put the firmware on a board, and confirm what runs there."""
    from firmware.runtime.registers import identity
    from hil.core.errors import InputError
    from hil.report.terminal import say
    from hil.rigfile.load import blaming
    from hil.workflows.design import design
    from targets.links.modbus.client import LinkSettings
    from targets.links.modbus.wire import is_url
    from targets.runners import find_runner
    from targets.system import flashing

    loaded = load(rig, assignments)
    section = loaded.target
    if section.image is not None:
        raise InputError(f"{rig}: target.image: `hil flash` loads only what it builds. Load that image with pyocd")
    name = target or section.device
    loader = flashing.choose_loader(name, drive, probe)
    url = flashing.board_url(port or (section.device if is_url(section.device) else None), loader)
    kernel = design(loaded).kernel
    with blaming(loaded.origin.source):
        built = find_runner(name).build(kernel)
    say(f"Loading {loaded.name} {f'through {drive}' if drive else f'with {loader.tool}'}.")
    flashing.load(loader, built)
    flashing.confirm(url, identity(kernel), LinkSettings(1, section.timeout, section.retries, section.boot))
    say(f"The board at {url} runs firmware {identity(kernel):016x}, which is this rig's.", "green")
