"""`hil run`."""

from __future__ import annotations

import typer

from hil.commands import OutOption, RigArgument, SeedOption, SetOption, SpeedOption, TargetOption, load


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
    from hil.report.folder import claim_folder, default_folder
    from hil.report.terminal import live_progress, print_result, say

    folder = claim_folder(out or default_folder(rig))
    loaded = load(rig, assignments, folder)
    say(f"Testing {loaded.name} on {target or loaded.target.device}.")

    from hil.api import run_rig

    with live_progress() as progress:
        result = run_rig(loaded, target, folder, seed, speed, progress)
    print_result(result)
    raise typer.Exit(result.status)
