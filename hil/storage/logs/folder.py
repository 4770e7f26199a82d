"""The output folder of a command that reads a log, which may itself be an earlier run's trace."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from hil.core.errors import InputError
from hil.storage.folder import AS_RUN, TRACE, claim_folder


def claim_apart(folder: Path, sources: Iterable[str | Path], *own: str) -> Path:
    """Claim an output folder, unless its results would take the place of a file that the command reads.

    Args:
        folder: Where the results go.
        sources: The files that the command reads.
        own: The names of more files that the command writes. The user may have edited an earlier one, so that is
            renamed and never overwritten.

    Returns:
        The folder.

    Raises:
        InputError: One of the sources would be moved or overwritten.
    """
    replaced_names = [TRACE, f"{TRACE}.previous", AS_RUN, *own]
    for source, name in itertools.product(sources, replaced_names):
        if Path(source).resolve() == (folder / name).resolve():
            raise InputError(f"{source}: the results would take its place. Give another --out")
    claim_folder(folder)
    for name in own:
        if (folder / name).exists():
            os.replace(folder / name, _unused_backup_path(folder, name))
    return folder


def _unused_backup_path(folder: Path, name: str) -> Path:
    """Find the first of NAME.previous, NAME.previous-2, … that does not exist."""
    path = folder / f"{name}.previous"
    number = 1
    while path.exists():
        number += 1
        path = folder / f"{name}.previous-{number}"
    return path
