"""`hil design`."""

from __future__ import annotations

import typer

from hil.cli.commands import OutOption, RigArgument, SetOption, load


def register(app: typer.Typer) -> None:
    app.command()(design)


def design(rig: RigArgument, out: OutOption = None, assignments: SetOption = None) -> None:
    """Model figures and plots, with no target."""
    from hil.core.report_items import Table
    from hil.report.page import page
    from hil.report.run import design_exhibits
    from hil.report.terminal import print_table, say
    from hil.rigfile.load import blaming
    from hil.storage.folder import default_folder, make_folder
    from hil.workflows.design import design as design_rig

    loaded = load(rig, assignments)
    designed = design_rig(loaded)
    with blaming(rig):
        exhibits = design_exhibits(loaded, designed)
    lead = "These figures come from models. Nothing here was measured on a target."
    say(lead)
    for exhibit in exhibits:
        if isinstance(exhibit, Table):
            print_table(exhibit)
    path = make_folder(out or default_folder(rig)) / "design.html"
    path.write_text(page(f"{loaded.name}: design", [loaded.description, lead], exhibits), "utf-8")
    say(f"\nPlots: {path}")
