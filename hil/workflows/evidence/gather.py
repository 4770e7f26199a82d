"""The files of an output folder that go into its evidence. Whatever else lies there, such as a key, stays out."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from hil.core.errors import InputError
from hil.storage.folder import AS_RUN, BUILD, JUNIT, RECORD, REPORT, RESULT, TRACE
from hil.storage.result_file import read_json
from hil.workflows.campaign.report import RUN_TABLE
from hil.workflows.campaign.schedule import RUN_FOLDERS, SCHEDULE
from hil.workflows.evidence.archive import Members, check_size
from hil.workflows.evidence.claims import reading
from hil.workflows.evidence.run_audit import read_rig_file
from hil.workflows.stored_run import case_prefix

# What `build.zip` may hold. Any other name could stand in for a result, or lead out of the folder when unpacked.
_BUILD_MEMBER = re.compile(r"build\.json|(firmware|plant)(/\w[\w.-]*)+")


def folder_members(folder: Path) -> Members:
    """List the files that a run or a campaign wrote, with each `build.zip` unpacked in its place.

    Raises:
        InputError: The folder holds no finished run.
        Rejected: Its rig file or a build cannot be used.
    """
    document = _finished_result(folder)
    members = _existing(folder, [REPORT, RESULT, JUNIT, AS_RUN])
    rig_file, _ = read_rig_file(members, "", document)
    places = [case_prefix(name, rig_file.case_names) for name in rig_file.case_names]
    if "campaign" in document:
        members |= _existing(folder, [SCHEDULE, RUN_TABLE])
        of_each_run = [RESULT, AS_RUN, *(place + RECORD for place in places)]
        for run in sorted(folder.glob(RUN_FOLDERS)):
            members |= _existing(folder, (f"{run.relative_to(folder).as_posix()}/{name}" for name in of_each_run))
    else:
        members |= _existing(folder, (place + name for place in places for name in (TRACE, RECORD)))
    for place in places:
        members |= _build_members(folder, place)
    return members


def _finished_result(folder: Path) -> dict[str, Any]:
    try:
        document = read_json((folder / RESULT).read_bytes())
    except OSError as error:
        raise InputError(f"{folder}: has no {RESULT}. Give the --out of `hil run` or `hil campaign`") from error
    except ValueError as error:
        raise InputError(f"{folder / RESULT}: cannot be read: {error}") from error
    if not document.get("requirements"):
        problems = document.get("problems")
        cause = f": {problems[0]}" if problems and isinstance(problems, list) else ""
        raise InputError(f"{folder}: holds no finished run or campaign{cause}")
    return document


def _existing(folder: Path, names: Iterable[str]) -> dict[str, Callable[[], bytes]]:
    return {name: (folder / name).read_bytes for name in names if (folder / name).is_file()}


def _build_members(folder: Path, place: str) -> Members:
    name = place + BUILD
    if not (folder / name).is_file():
        return {}
    with reading(_existing(folder, [name]), name), zipfile.ZipFile(folder / name) as archive:
        check_size(archive)
        for inner in archive.namelist():
            if not _BUILD_MEMBER.fullmatch(inner):
                raise ValueError(f"holds {inner}, which is no part of a build")
        return {place + inner: partial(bytes, archive.read(inner)) for inner in archive.namelist()}
