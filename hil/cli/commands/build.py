"""`hil build`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import OutOption, RigArgument, SetOption, load


def register(app: typer.Typer) -> None:
    app.command()(build)


def build(
    rig: RigArgument,
    target: Annotated[str | None, typer.Option(metavar="T", help="A name from `hil list`.")] = None,
    out: OutOption = None,
    assignments: SetOption = None,
) -> None:
    """Write the firmware's sources, image, register map and test vectors."""
    from firmware.runtime.registers import identity
    from hil.report.terminal import say
    from hil.storage.folder import default_folder
    from hil.workflows.build import build_for, kind_to_build, write_build
    from hil.workflows.design import design

    loaded = load(rig, assignments)
    kind = kind_to_build(target or loaded.target.device)
    designed = design(loaded)
    built = build_for(loaded, designed, kind)
    folder = out or default_folder(rig) / kind.name.replace(":", "-")
    write_build(built, folder)
    say(f"Wrote {', '.join(sorted(built.files))} to {folder}.")
    sizes = f" {built.flash_bytes} bytes of flash, {built.ram_bytes} of RAM." if built.flash_bytes else ""
    say(f"Firmware identity {identity(designed.kernel):016x}.{sizes}")
