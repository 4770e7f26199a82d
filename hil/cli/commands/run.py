"""`hil run`."""

from __future__ import annotations

import typer

from hil.cli.commands import OutOption, RigArgument, SeedOption, SetOption, SpeedOption, TargetOption, load


def register(app: typer.Typer) -> None:
    app.command()(run)


def run(
    rig: RigArgument,
    target: TargetOption = None,
    out: OutOption = None,
    seed: SeedOption = 0,
    speed: SpeedOption = None,
    assignments: SetOption = None,
) -> None:
    """Design, build, load, test and report."""
    from hil.report.terminal import live_progress, print_result, say
    from hil.storage.folder import claim_folder, default_folder, explaining

    folder = claim_folder(out or default_folder(rig))
    loaded = load(rig, assignments, folder)
    say(f"Testing {loaded.name} on {target or loaded.target.device}.")

    from hil.workflows.execute import plan
    from hil.workflows.run import run_plan

    with explaining(folder), live_progress() as progress:
        result = run_plan(plan(loaded, target, seed, speed), folder, progress)
    print_result(result)
    raise typer.Exit(result.status)
