"""`hil list`, `hil init` and `hil doctor`: what is built in, and what this computer has."""

from __future__ import annotations

import importlib.metadata
import re
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from hil.catalog.rigs import built_in
from hil.core.errors import NOT_DONE, InputError, nearest


def register(app: typer.Typer) -> None:
    app.command("list")(list_built_in)
    app.command()(init)
    app.command()(doctor)


def list_built_in() -> None:
    """The built-in rigs, targets, plants and laws."""
    from hil.core.report_items import Table
    from hil.report.terminal import print_table
    from hil.rigfile.base import plugin_names
    from targets.runners import all_runners

    rigs = tuple((name, tomllib.loads(path.read_text("utf-8"))["description"]) for name, path in built_in().items())
    targets = (
        *((kind.name, kind.summary) for kind in all_runners().values()),
        ("model", "The law in floating point, with no firmware and no link"),
        ("rtu:PORT?baud=115200&parity=N", "A device on a serial port"),
        ("tcp://HOST:PORT", "A device on the network"),
    )
    parts = tuple((key, ", ".join(plugin_names(f"hil.catalog.{key}"))) for key in ("plants", "controllers"))
    for table in (Table("Rigs", rigs), Table("Targets", targets), Table("For your own rig file", parts)):
        print_table(table)


def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A built-in rig.")],
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="By default NAME.toml.")] = None,
) -> None:
    """Write an editable, commented copy of a built-in rig."""
    if name not in built_in():
        raise InputError(f"{name} is no built-in rig. {nearest(name, built_in())}")
    file = file or Path(f"{name}.toml")
    try:
        with file.open("xb") as copy:
            copy.write(built_in()[name].read_bytes())
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Name another file") from error
    print(f"Wrote {file}. Run it with: hil run {file}")


def doctor() -> None:
    """Which targets and extras work on this computer."""
    from hil.core.report_items import Table
    from hil.report.terminal import print_table
    from targets.runners import all_runners

    lacks = {kind.name: kind.missing() for kind in all_runners().values()}
    print_table(Table("Targets", tuple((name, missing or "ready") for name, missing in lacks.items())))
    print_table(Table("Packages", tuple(_packages())))
    raise typer.Exit(NOT_DONE if lacks["stm32f4"] else 0)


def _packages() -> list[tuple[str, str]]:
    rows = {}
    for requirement in importlib.metadata.requires("hilrig") or ():
        name = re.split(r"[^\w.-]", requirement)[0]
        extra = "".join(re.findall(r"extra == ['\"](\w+)", requirement))
        if extra not in ("all", "dev"):
            try:
                rows[name] = importlib.metadata.version(name)
            except importlib.metadata.PackageNotFoundError:
                rows[name] = "missing. " + (f"It is in the extra `{extra}`: " * bool(extra)) + f"pip install {name}"
    return sorted(rows.items())
