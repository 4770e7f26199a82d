"""`hil probe`."""

from __future__ import annotations

import typer

from hil.cli.commands import RigArgument, SetOption, TargetOption, load
from hil.core.errors import ExitStatus


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(probe)


def probe(rig: RigArgument, target: TargetOption = None, assignments: SetOption = None) -> None:
    """Read each mapped signal of a device once, and point out likely mistakes in the map. Nothing is written."""
    from hil.report.terminal import print_table, say
    from hil.workflows.probe import probe_device, readings_table

    readings = probe_device(load(rig, assignments), target)
    print_table(readings_table(readings))
    say("")
    for reading in readings:
        if reading.remark:
            say(f"- {reading.point.name}: {reading.remark}", "yellow")
    read_count = sum(reading.raw is not None for reading in readings)
    say(f"Read {read_count} of {len(readings)} values. Nothing was written. Compare them with what the device shows.")
    raise typer.Exit(0 if read_count == len(readings) else ExitStatus.NOT_DONE)
