"""`hil build`."""

from __future__ import annotations

import typer

from hil.commands import OutOption, RigArgument, SetOption, TargetOption, load


def register(app: typer.Typer) -> None:
    app.command()(build)


def build(rig: RigArgument, target: TargetOption = None, out: OutOption = None, assignments: SetOption = None) -> None:
    """Write the firmware's sources and image."""
    from firmware.runtime.registers import identity
    from hil.design import design
    from hil.report.folder import default_folder, make_folder
    from hil.report.terminal import say
    from hil.rigfile.load import blaming
    from targets.kinds import find_kind

    loaded = load(rig, assignments)
    kind = find_kind(target or loaded.target.device)
    kernel = design(loaded).kernel
    with blaming(rig):
        built = kind.build(kernel)
    folder = make_folder(out or default_folder(rig) / kind.name.replace(":", "-"))
    for name, content in built.files.items():
        (folder / name).write_bytes(content)
    say(f"Wrote {', '.join(sorted(built.files))} to {folder}.")
    sizes = f" {built.flash_bytes} bytes of flash, {built.ram_bytes} of RAM." if built.flash_bytes else ""
    say(f"Firmware identity {identity(kernel):016x}.{sizes}")
