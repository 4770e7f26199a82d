"""`hil mutate`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import CasesOption, OutOption, RigArgument, SeedOption, SetOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(mutate)


def mutate(
    rig: RigArgument,
    target: Annotated[str, typer.Option(metavar="T", help="Any target that the rig starts itself.")] = "host",
    out: OutOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
    cases: CasesOption = None,
) -> None:
    """Find out whether the requirements catch broken firmware."""
    from hil.report.terminal import live_progress, print_result, print_table
    from hil.storage.folder import claim_folder, default_folder, explaining

    folder = claim_folder(out or default_folder(rig) / "mutants")
    with explaining(folder):
        rig_file = load(rig, assignments, cases=cases)

        from hil.workflows.mutate.report import findings_table
        from hil.workflows.mutate.run import run_mutation_test

        with live_progress() as progress:
            result, findings = run_mutation_test(rig_file, target, seed, folder, progress)
    if findings:
        print_table(findings_table(findings))
    print_result(result)
    raise typer.Exit(result.status)
