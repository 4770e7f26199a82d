"""The output folder. From the moment that it is claimed, nothing in it reads as a pass until one is earned."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hil.core.errors import InputError
from hil.core.result import Result
from hil.storage.junit import junit_xml
from hil.storage.result_file import result_document, write_json

RESULT = "result.json"
REPORT = "report.html"
JUNIT = "junit.xml"
AS_RUN = "rig-as-run.toml"

# Each case has these three. Where a run has several cases, they are in a folder of the case's name.
TRACE = "trace.csv"
RECORD = "record.npz"
BUILD = "build.zip"
CASE_FILES = (TRACE, RECORD, BUILD)


def default_folder(rig: str) -> Path:
    """Return where the files of a rig go, given its path or its built-in name."""
    stem = Path(rig).name.removesuffix(".toml")
    return Path("hil-out") / (re.sub(r"[^\w.-]+", "-", stem).strip(".") or "rig")


def make_folder(folder: Path) -> Path:
    """Make a folder, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from error
    return folder


def claim_folder(folder: Path, names: Iterable[str] = (RESULT, REPORT, JUNIT, AS_RUN, *CASE_FILES)) -> Path:
    """Set an earlier run's files aside, as NAME.previous, and mark this run as unfinished."""
    # A mere notice that a run was refused must not push the last real result out.
    notices = (RESULT, JUNIT) if _is_notice(folder / RESULT) else ()
    _set_aside(folder, [name for name in names if name not in notices])
    with _as_input_error(folder):
        write_unfinished(folder, "the run did not finish")
    return folder


def claim_case_folders(folder: Path, case_names: list[str]) -> dict[str, Path]:
    """Return the folder of each case, with an earlier run's files set aside. One case uses the run's own folder."""
    if len(case_names) == 1:
        return {case_names[0]: folder}
    for name in case_names:
        _set_aside(folder / name, CASE_FILES)
    return {name: folder / name for name in case_names}


def write_as_run(folder: Path, text: str) -> None:
    """Write the rig file as it is run. Its bytes are what a record's hash is of."""
    (folder / AS_RUN).write_bytes(text.encode())


def write_verdict(folder: Path, name: str, result: Result, details: dict[str, Any] | None = None) -> None:
    """Write `junit.xml`, and last of all `result.json`."""
    (folder / JUNIT).write_bytes(junit_xml(name, result))
    write_json(folder / RESULT, result_document(result) | (details or {}))


def write_unfinished(folder: Path | None, cause: str) -> None:
    """Write the verdict "error", with its cause."""
    if folder:
        write_verdict(folder, "hil", Result("error", (), {}, (cause,)))


@contextmanager
def explaining(folder: Path | None) -> Iterator[None]:
    """If the input turns out wrong, let a claimed folder's verdict say why."""
    try:
        yield
    except InputError as error:
        write_unfinished(folder, str(error))
        raise


def _set_aside(folder: Path, names: Iterable[str]) -> None:
    make_folder(folder)
    with _as_input_error(folder):
        for name in names:
            if (folder / name).exists():
                os.replace(folder / name, folder / f"{name}.previous")


@contextmanager
def _as_input_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the results: {error.strerror}") from error


def _is_notice(path: Path) -> bool:
    try:
        document = json.loads(path.read_bytes())
        return bool(document["verdict"] == "error" and not document["requirements"] and "rig" not in document)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False
