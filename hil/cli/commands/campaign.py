"""`hil campaign`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import OutOption, RigArgument, SeedOption, SetOption, SpeedOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(campaign)


def campaign(
    rig: RigArgument,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, help="Points of the box. Each runs with every case, fault and target.")
    ],
    targets: Annotated[
        list[str] | None, typer.Option("--target", metavar="T", help="Give it again, or use commas, for several.")
    ] = None,
    out: OutOption = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="URL", help="A Dask scheduler. By default, this computer's cores.")
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=1024, help="Processes on this computer. By default, one a core."),
    ] = None,
    repeat: Annotated[
        int | None, typer.Option(metavar="RUN", help="Do only this run, with the full report of `hil run`.")
    ] = None,
    seed: SeedOption = 0,
    speed: SpeedOption = None,
    assignments: SetOption = None,
) -> None:
    """Test one firmware over the plant's whole uncertainty."""
    from hil.core.errors import InputError
    from hil.report.terminal import live_progress, print_result, print_table, say
    from hil.storage.folder import default_folder, explaining
    from hil.workflows.campaign.conduct import conduct
    from hil.workflows.campaign.folder import claimed
    from hil.workflows.campaign.prepare import prepare
    from hil.workflows.campaign.report import headline, required_metrics, spread_table
    from hil.workflows.run import run_plans

    if scheduler and workers:
        raise InputError("--workers is for this computer, and --scheduler for a cluster. Give one of them")
    folder = out or default_folder(rig) / "campaign"
    if repeat is not None:
        folder /= f"run-{repeat}"
    target_names = [name.strip() for given in targets or () for name in given.split(",")]
    with claimed(folder), explaining(folder):
        prepared = prepare(load(rig, assignments), runs, target_names, seed, speed)
        if repeat is not None:
            rig_file, plans = prepared.plan_run(repeat)
            with live_progress() as progress:
                result = run_plans(rig_file, plans, folder, progress)
        else:
            finished = conduct(prepared, folder, say, scheduler, workers, assignments or ())
            result = finished.result
            spreads = spread_table(finished.summary, required_metrics(result))
            if spreads.rows:
                print_table(spreads)
            say("\n".join(["", *headline(prepared.rig_file, prepared.schedule, finished.summary)]))
            say(f"The worst is run {finished.summary.worst_run}:\n  {finished.repeat_worst}")
            say("\nEach requirement, in its worst run:")
    print_result(result)
    raise typer.Exit(result.status)
