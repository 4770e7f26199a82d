"""The files that make up a run or a campaign, and how a problem is blamed on one of them."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

FORMAT = 1

RESULT = "result.json"
REPORT = "report.html"
JUNIT = "junit.xml"
TRACE = "trace.csv"
RECORD = "record.npz"
RIG_FILE = "rig-as-run.toml"
SCHEDULE = "campaign.json"
RUN_TABLE = "runs.csv"
RUNS_FOLDER = "runs"
# A folder keeps the next three in this zip. Evidence has them unpacked.
BUILD_ZIP = "build.zip"
BUILD_FACTS = "build.json"
FIRMWARE_HEADER = "firmware/law.h"
FIRMWARE_SOURCE = "firmware/law.c"
# Only evidence has these two.
INDEX = "evidence.json"
FRONT_PAGE = "index.html"

Members = Mapping[str, Callable[[], bytes]]
"""Each file's name, and how to read it."""


class Unsupported(Exception):
    """The traces do not support the results. Each argument names a member, and says what is wrong with it."""


def folder_members(folder: Path) -> dict[str, Callable[[], bytes]]:
    """List the files that hilrig wrote in an output folder. Whatever else lies there, such as a key, stays out.

    Raises:
        Unsupported: The result or the build cannot be read.
    """
    with reading({RESULT: (folder / RESULT).read_bytes}, RESULT) as content:
        is_campaign = "campaign" in read_json(content)
    paths = [folder / name for name in (REPORT, RESULT, JUNIT, RIG_FILE)]
    if is_campaign:
        run_folders = f"{RUNS_FOLDER}/{'[0-9]' * 6}"
        paths += [folder / SCHEDULE, folder / RUN_TABLE]
        paths += sorted(path for name in (RESULT, RECORD) for path in folder.glob(f"{run_folders}/{name}"))
    else:
        paths += [folder / TRACE, folder / RECORD]
    files = {path.relative_to(folder).as_posix(): path.read_bytes for path in paths if path.is_file()}
    return {**files, **_build_members(folder / BUILD_ZIP)}


@contextmanager
def reading(members: Members, name: str) -> Iterator[bytes]:
    """Give a member's content, and blame that member for whatever goes wrong inside the block."""
    if name not in members:
        raise Unsupported(f"{name}: is missing")
    try:
        yield members[name]()
    except Unsupported:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else f"cannot be used ({type(error).__name__}: {error})"
        raise Unsupported(f"{name}: {cause}") from error


def read_json(content: bytes) -> dict[str, Any]:
    """Parse a JSON object of format 1. Raises `ValueError` for anything else."""
    document = json.loads(content)
    if not isinstance(document, dict) or "format" not in document:
        raise ValueError("it has no format number")
    if document["format"] != FORMAT:
        raise ValueError(f"it has format {document['format']!r}, among files of format {FORMAT}")
    return document


def _build_members(path: Path) -> Members:
    if not path.is_file():
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            return {name: partial(bytes, archive.read(name)) for name in archive.namelist()}
    except zipfile.BadZipFile as error:
        raise Unsupported(f"{BUILD_ZIP}: is damaged: {error}") from error
