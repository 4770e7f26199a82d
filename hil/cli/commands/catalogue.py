"""`hil list`, `hil init` and `hil doctor`: what is built in, and what this computer has."""

from __future__ import annotations

import importlib.metadata
import re
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from hil.catalog.index import BLANK_RIG, built_in_rigs, law_names, plant_names, starting_points
from hil.core.errors import ExitStatus, InputError, nearest

# `hil doctor` reports a fault only if this target cannot run. The others are optional.
_DEFAULT_TARGET = "stm32f4"


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command("list")(list_built_in)
    app.command()(init)
    app.command()(doctor)


def list_built_in() -> None:
    """The built-in rigs, targets, plants and control algorithms."""
    from hil.core.report_items import Table
    from hil.report.terminal import print_table
    from targets.runners import all_runners

    rigs = tuple((name, _description(path)) for name, path in built_in_rigs().items())
    targets = (
        *((runner.name, runner.summary) for runner in all_runners().values()),
        ("model", "The control algorithm in floating point, with no firmware and no link"),
        ("rtu:PORT?baud=115200&parity=N", "A device on a serial port"),
        ("tcp://HOST:PORT", "A device on the network"),
    )
    parts = (("plants", ", ".join(plant_names())), ("controllers", ", ".join(law_names())))
    for table in (Table("Rigs", rigs), Table("Targets", targets), Table("For your own rig file", parts)):
        print_table(table)


def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A built-in rig, or a blank one.")] = BLANK_RIG,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="By default NAME.toml.")] = None,
    fmu: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write NAME.toml for this FMU, which is run.")
    ] = None,
) -> None:
    """Write an editable, commented rig file: a built-in one, a blank one for someone else's device, or an FMU's."""
    if fmu:
        file = file or Path(f"{fmu.stem if name == BLANK_RIG else name.removesuffix('.toml')}.toml")
        content = _fmu_rig(fmu, file)
    elif name in starting_points():
        file = file or Path(f"{name}.toml")
        content = starting_points()[name].read_bytes()
    else:
        raise InputError(f"{name} is no built-in rig. {nearest(name, starting_points())}")
    try:
        with file.open("xb") as copy:
            copy.write(content)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Name another file") from error
    print(f"Wrote {file}. Run it with: hil run {file}")


def doctor() -> None:
    """Which targets and extras work on this computer."""
    from hil.core.report_items import Table
    from hil.report.terminal import print_table
    from targets.runners import all_runners

    lacks = {runner.name: runner.missing() for runner in all_runners().values()}
    print_table(Table("Targets", tuple((name, missing or "ready") for name, missing in lacks.items())))
    print_table(Table("Packages", tuple(_packages())))
    raise typer.Exit(ExitStatus.NOT_DONE if lacks[_DEFAULT_TARGET] else ExitStatus.PASS)


def _fmu_rig(fmu: Path, file: Path) -> bytes:
    from targets.system.toolchain import lacking

    if missing := lacking("fmpy"):
        raise InputError(f"--fmu: {missing}")
    from hil.workflows.fmu_rig import fmu_rig_text

    return fmu_rig_text(fmu, file).encode()


def _description(rig_path: Path) -> str:
    return str(tomllib.loads(rig_path.read_text("utf-8"))["description"])


def _packages() -> list[tuple[str, str]]:
    """List each package that hilrig can use, with its version or how to install it."""
    rows = {}
    for requirement in importlib.metadata.requires("hilrig") or ():
        name = re.split(r"[^\w.-]", requirement)[0]
        extra = "".join(re.findall(r"extra == ['\"](\w+)", requirement))
        if extra in ("all", "dev"):
            continue
        try:
            rows[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            lead = f"missing. It is in the extra `{extra}`:" if extra else "missing."
            rows[name] = f"{lead} pip install {name}"
    return sorted(rows.items())
