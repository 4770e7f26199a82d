"""The output folder of a command that reads a log, which may itself be an earlier run's trace."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from hil.core.errors import InputError
from hil.storage.folder import AS_RUN, TRACE, claim_folder


def claim_apart(folder: Path, sources: Iterable[str | Path], own: str | None = None) -> Path:
    """Claim a folder, unless that would move one of the `sources`. A file named `own` is set aside, and never lost."""
    for source, name in itertools.product(sources, filter(None, (TRACE, f"{TRACE}.previous", AS_RUN, own))):
        if Path(source).resolve() == (folder / name).resolve():
            raise InputError(f"{source}: the results would take its place. Give another --out")
    claim_folder(folder)
    if own and (folder / own).exists():
        names = (folder / f"{own}.previous{f'-{number}' * (number > 1)}" for number in itertools.count(1))
        os.replace(folder / own, next(name for name in names if not name.exists()))
    return folder
