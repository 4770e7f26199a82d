"""`hil serve`."""

from __future__ import annotations

from typing import Annotated

import typer

from hil.cli.commands import CasesOption, LiveOption, OutOption, RigArgument, SeedOption, SetOption, load


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(serve)


def serve(
    rig: RigArgument,
    listen: Annotated[
        str, typer.Option(metavar="URL", help="tcp://, rtu:, rtu+tcp:// or opc.tcp://.")
    ] = "tcp://127.0.0.1:5020",
    out: OutOption = None,
    seed: SeedOption = 0,
    speed: Annotated[float, typer.Option(metavar="X", help="Run X times as fast as real time.")] = 1.0,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="For the first poll.")] = 60.0,
    assignments: SetOption = None,
    cases: CasesOption = None,
    live: LiveOption = False,
    manual: Annotated[bool, typer.Option("--manual", help="Steer from the live view. It gives no verdict.")] = False,
) -> None:
    """Run the plant as a Modbus or OPC UA server, for a PLC that polls it."""
    from hil.report.terminal import live_progress, print_result, print_table
    from hil.storage.folder import claim_folder, default_folder, explaining
    from hil.workflows.run import run_plans
    from hil.workflows.serve import plan_serving, register_table, with_register_map

    folder = claim_folder(out or default_folder(rig))
    with explaining(folder), live_progress() as progress:
        rig_file = with_register_map(load(rig, assignments), listen).only_cases(cases or ())
        plans = plan_serving(rig_file, listen, seed=seed, speed=speed, wait_s=wait, progress=progress, is_manual=manual)
        print_table(register_table(plans[0]))
        if live or manual:
            from hil.workflows.live.run import run_live, run_manually

            result = (run_manually if manual else run_live)(rig_file, plans, folder, progress)
        else:
            result = run_plans(rig_file, plans, folder, progress)
    print_result(result)
    raise typer.Exit(result.status)
