"""One module a subcommand or a few. Each has `register(app)`, and imports its work only when it runs."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from hil.rigfile.load import RigFile

RigArgument = Annotated[str, typer.Argument(metavar="RIG", help="A TOML file, or a name from `hil list`.")]
TargetOption = Annotated[
    str | None,
    typer.Option(metavar="T", help="A name from `hil list`, or an address: rtu:, tcp://, opc.tcp://, s7://."),
]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Where files go. By default under hil-out/.")]
SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="Seeds all noise and faults.")]
SpeedOption = Annotated[
    float | None, typer.Option(metavar="X", help="Run in real time, X times as fast. By default, lockstep.")
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key by its dotted path.")
]
CasesOption = Annotated[
    list[str] | None, typer.Option("--case", metavar="NAME", help="Only this case. May be given more than once.")
]
LiveOption = Annotated[bool, typer.Option("--live", help="Follow the run in a browser on this computer.")]
DesignCaseOption = Annotated[
    str | None, typer.Option("--case", metavar="NAME", help="Whose firmware, where the cases override the design.")
]


def load(
    rig: str, assignments: list[str] | None, folder: Path | None = None, cases: list[str] | None = None
) -> RigFile:
    """Load a rig file with its `--set`s and `--case`s. If it is wrong, a claimed `folder` is told why."""
    from hil.rigfile.document import parse_overrides
    from hil.rigfile.load import load_rig
    from hil.storage.folder import explaining

    with explaining(folder):
        return load_rig(rig, parse_overrides(assignments or ())).only_cases(cases or ())
