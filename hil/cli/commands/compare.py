"""`hil compare`."""

from __future__ import annotations

import typer

from hil.cli.commands import CasesOption, OutOption, RigArgument, SeedOption, SetOption, TargetOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(compare)


def compare(
    rig: RigArgument,
    target: TargetOption = None,
    out: OutOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
    cases: CasesOption = None,
) -> None:
    """Run each of the rig's [[compare.case]] controllers, and set them side by side."""
    from hil.core.report_items import Table
    from hil.report.comparison import comparison_items, comparison_lead
    from hil.report.page import page
    from hil.report.terminal import live_progress, print_table, say
    from hil.storage.folder import default_folder, make_folder
    from hil.workflows.compare import exit_status, plan_comparison, run_comparison

    rig_file = load(rig, assignments, cases=cases)
    planned = plan_comparison(rig_file, target, seed)
    path = make_folder(out or default_folder(rig)) / "comparison.html"
    with live_progress() as progress:
        runs = run_comparison(planned, progress)

    items = comparison_items(runs)
    lead = comparison_lead(runs, assignments or ())
    schema = rig_file.schema
    path.write_text(page(f"{schema.name}: comparison", [schema.description, *lead], items), "utf-8")
    for item in items:
        if isinstance(item, Table):
            print_table(item)
    say("\n".join(["", *lead, f"Report: {path}"]))
    raise typer.Exit(exit_status(runs))
