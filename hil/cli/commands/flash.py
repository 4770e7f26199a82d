"""`hil flash`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.commands import DesignCaseOption, RigArgument, SetOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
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
    case: DesignCaseOption = None,
) -> None:
    """Put the firmware on a board, and confirm what runs there."""
    from hil.report.terminal import say
    from hil.workflows.flash import flash_board

    confirmation = flash_board(
        load(rig, assignments), case, target=target, port=port, drive=drive, probe=probe, say=say
    )
    say(confirmation, "green")
