"""`hil mutate`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import OutOption, RigArgument, SeedOption, SetOption, load


def register(app: typer.Typer) -> None:
    app.command()(mutate)


def mutate(
    rig: RigArgument,
    target: Annotated[str, typer.Option(metavar="T", help="Any target that the rig starts itself.")] = "host",
    out: OutOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
) -> None:
    """Find out whether the requirements catch broken firmware."""
    from dataclasses import replace

    from hil.report.terminal import print_result, print_table, say
    from hil.storage.folder import claim_folder, default_folder

    folder = claim_folder(out or default_folder(rig) / "mutants")
    loaded = load(rig, assignments, folder)
    say(f"Testing {loaded.name} on {target}: the sound firmware, then each mutant.")

    from hil.workflows.mutate.report import conclude, findings_table, write_report
    from hil.workflows.mutate.trial import findings, run_baseline

    baseline, found = run_baseline(loaded, target, seed), []
    if baseline.result.passed:
        for finding in findings(baseline):
            say(f"{finding.name}: {finding.outcome}", "dim")
            found.append(finding)
        print_table(findings_table(found))
    result = conclude(baseline, found)
    print_result(replace(result, report=write_report(folder, baseline, found, result)))
    raise typer.Exit(result.status)
