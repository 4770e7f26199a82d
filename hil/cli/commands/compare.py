"""`hil compare`."""

from __future__ import annotations

import typer

from hil.cli.commands import OutOption, RigArgument, SeedOption, SetOption, TargetOption, load


def register(app: typer.Typer) -> None:
    app.command()(compare)


def compare(
    rig: RigArgument,
    target: TargetOption = None,
    out: OutOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
) -> None:
    """Run each of the rig's [[compare.case]] controllers, and set them side by side."""
    from hil.core.report_items import Table
    from hil.report.comparison import comparison_exhibits
    from hil.report.page import page
    from hil.report.terminal import live_progress, print_table, say
    from hil.storage.folder import default_folder, make_folder
    from hil.workflows.compare import plan_comparison, problems, run_comparison, status

    loaded = load(rig, assignments)
    entries = plan_comparison(loaded, target, seed)
    path = make_folder(out or default_folder(rig)) / "comparison.html"
    with live_progress() as progress:
        outcomes = run_comparison(entries, progress)

    exhibits = comparison_exhibits(outcomes)
    lead = [
        *dict.fromkeys(f"Measured on: {outcome.record.facts.target.description}" for outcome in outcomes),
        f"Seed {seed}" + "".join(f", --set {assignment}" for assignment in assignments or ()) + ".",
        "This is a comparison and no verdict: the rig's requirements are not checked, and nor is stability.",
        *(f"Not measured. {problem}" for problem in problems(outcomes)),
    ]
    path.write_text(page(f"{loaded.name}: comparison", [loaded.description, *lead], exhibits), "utf-8")
    for exhibit in exhibits:
        if isinstance(exhibit, Table):
            print_table(exhibit)
    say("\n" + "\n".join(lead) + f"\nReport: {path}")
    raise typer.Exit(status(outcomes))
