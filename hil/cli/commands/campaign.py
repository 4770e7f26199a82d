"""`hil campaign`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import OutOption, RigArgument, SeedOption, SetOption, SpeedOption, load


def register(app: typer.Typer) -> None:
    app.command()(campaign)


def campaign(
    rig: RigArgument,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, help="Points of the box. Each runs with every fault and target.")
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
    from hil.workflows.campaign.conduct import conduct, prepare
    from hil.workflows.campaign.folder import holding
    from hil.workflows.campaign.report import headline, spread_table
    from hil.workflows.run import run_plan

    if scheduler and workers:
        raise InputError("--workers is for this computer, and --scheduler for a cluster. Give one of them")
    folder = out or default_folder(rig) / "campaign"
    folder = folder if repeat is None else folder / f"run-{repeat}"
    names = [name.strip() for given in targets or () for name in given.split(",")]
    with holding(folder), explaining(folder):
        prepared = prepare(load(rig, assignments), runs, names, seed, speed)
        if repeat is not None:
            with live_progress() as progress:
                result = run_plan(prepared.plan(repeat), folder, progress)
        else:
            result, summary, command = conduct(prepared, folder, say, scheduler, workers, assignments or ())
    if repeat is None:
        print_table(spread_table(summary, list(dict.fromkeys(check.metric for check in result.requirements))))
        say("\n".join(["", *headline(prepared.rig, prepared.schedule, summary)]))
        say(f"The worst case is run {summary.worst_run}:\n  {command}\n\nEach requirement, in its worst run:")
    print_result(result)
    raise typer.Exit(result.status)
