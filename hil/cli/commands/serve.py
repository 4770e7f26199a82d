"""`hil serve`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import OutOption, RigArgument, SeedOption, SetOption, load


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    rig: RigArgument,
    listen: Annotated[str, typer.Option(metavar="URL", help="tcp://HOST:PORT or rtu:PORT.")] = "tcp://127.0.0.1:5020",
    out: OutOption = None,
    seed: SeedOption = 0,
    speed: Annotated[float, typer.Option(metavar="X", help="Run X times as fast as real time.")] = 1.0,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="For the first poll.")] = 60.0,
    assignments: SetOption = None,
) -> None:
    """Run the plant as a Modbus server, for a PLC that polls it."""
    from hil.report.terminal import live_progress, print_result, print_table
    from hil.storage.folder import claim_folder, default_folder, explaining
    from hil.workflows.run import run_plan
    from hil.workflows.serve import register_table, serving_plan

    folder = claim_folder(out or default_folder(rig))
    with explaining(folder), live_progress() as progress:

        def listening(url: str) -> None:
            progress.say(f"Listening on {url}. The scenario starts at the first poll.")

        planned = serving_plan(load(rig, assignments), listen, seed, speed, wait, listening)
        print_table(register_table(planned))
        result = run_plan(planned, folder, progress)
    print_result(result)
    raise typer.Exit(result.status)
