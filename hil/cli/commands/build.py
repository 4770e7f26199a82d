"""`hil build`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import DesignCaseOption, OutOption, RigArgument, SetOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(build)


def build(
    rig: RigArgument,
    target: Annotated[str | None, typer.Option(metavar="T", help="A name from `hil list`.")] = None,
    out: OutOption = None,
    assignments: SetOption = None,
    case: DesignCaseOption = None,
) -> None:
    """Write the firmware's sources, image, register map and test vectors."""
    from firmware.runtime.registers import identity
    from hil.report.terminal import say
    from hil.storage.folder import default_folder
    from hil.workflows.build import build_for, only_design, runner_to_build, write_build

    setup, design = only_design(load(rig, assignments), case)
    runner = runner_to_build(target or setup.schema.target.device)
    built = build_for(setup, design, runner)
    folder = out or default_folder(rig) / runner.name.replace(":", "-")
    write_build(built, folder)
    say(f"Wrote {', '.join(sorted(built.files))} to {folder}.")
    sizes = f" {built.flash_bytes} bytes of flash, {built.ram_bytes} of RAM." if built.flash_bytes else ""
    say(f"Firmware identity {identity(design.kernel):016x}.{sizes}")
