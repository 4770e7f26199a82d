"""`hil run`."""

from __future__ import annotations

import typer

from hil.cli.commands import (
    CasesOption,
    LiveOption,
    OutOption,
    RigArgument,
    SeedOption,
    SetOption,
    SpeedOption,
    TargetOption,
    load,
)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(run)


def run(
    rig: RigArgument,
    target: TargetOption = None,
    out: OutOption = None,
    seed: SeedOption = 0,
    speed: SpeedOption = None,
    assignments: SetOption = None,
    cases: CasesOption = None,
    live: LiveOption = False,
) -> None:
    """Design, build, load, test and report."""
    from hil.report.terminal import live_progress, print_result, say
    from hil.storage.folder import claim_folder, default_folder, explaining

    folder = claim_folder(out or default_folder(rig))
    rig_file = load(rig, assignments, folder, cases)
    say(f"Testing {rig_file.schema.name} on {target or rig_file.schema.target.device}.")

    # These are slow to import, so the line above is shown first.
    from hil.workflows.plan import plan_run
    from hil.workflows.run import run_plans

    with explaining(folder), live_progress() as progress:
        plans = plan_run(rig_file, target, seed, speed)
        if live:
            from hil.workflows.live.run import run_live

            result = run_live(rig_file, plans, folder, progress)
        else:
            result = run_plans(rig_file, plans, folder, progress)
    print_result(result)
    raise typer.Exit(result.status)
