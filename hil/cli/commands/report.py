"""`hil report` and `hil diff`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command()(report)
    app.command()(diff)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a run.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, DIR/report.html.")] = None,
) -> None:
    """Rebuild a run's report from its stored files. The exit status is that run's."""
    from hil.report.terminal import print_result
    from hil.workflows.reporting_stored import rebuild_report

    result = rebuild_report(folder, out)
    print_result(result)
    raise typer.Exit(result.status)


def diff(
    first: Annotated[Path, typer.Argument(metavar="A", help="The output folder of a run.")],
    second: Annotated[Path, typer.Argument(metavar="B", help="That of the run to compare with it.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where diff.html goes.")] = Path("hil-out/diff"),
) -> None:
    """Compare two runs: metrics side by side, and traces overlaid. It gives no verdict."""
    from hil.report.terminal import print_table, say
    from hil.workflows.diff import compare_runs

    comparison = compare_runs(first, second)
    path = comparison.write(out)
    for table in comparison.changes:
        print_table(table)
    say("")
    for line in comparison.lead:
        say(line)
    say(f"Report: {path}", "bold")
