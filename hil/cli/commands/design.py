"""`hil design`."""

from __future__ import annotations

import typer

from hil.cli.commands import DesignCaseOption, OutOption, RigArgument, SetOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(design)


def design(
    rig: RigArgument, out: OutOption = None, assignments: SetOption = None, case: DesignCaseOption = None
) -> None:
    """Model figures and plots, with no target."""
    from hil.core.report_items import Table
    from hil.report.terminal import print_table, say
    from hil.storage.folder import default_folder
    from hil.workflows.build import only_design
    from hil.workflows.reporting import design_report

    report = design_report(*only_design(load(rig, assignments), case))
    say(report.lead)
    for item in report.items:
        if isinstance(item, Table):
            print_table(item)
    say(f"\nPlots: {report.write(out or default_folder(rig))}")
