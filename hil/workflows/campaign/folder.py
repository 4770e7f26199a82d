"""A campaign's folder. Each run is kept as it finishes, whole or not at all, so the campaign can resume."""

from __future__ import annotations

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from pydantic import TypeAdapter

from hil.core.errors import InputError
from hil.core.result import Result
from hil.storage.folder import JUNIT, REPORT, RESULT, claim_folder, make_folder, write_json
from hil.storage.result_file import read_json, stored_result
from hil.workflows.campaign.cases import FORMAT, RUNS, SCHEDULE, Case, Schedule


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Claim the folder, and keep other campaigns out of it. Its finished runs stay."""
    descriptor = os.open(make_folder(folder), os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another campaign is running there. Wait for it, or choose another --out"
            ) from None
        if (folder / SCHEDULE).exists():
            claim_folder(folder, (RESULT, REPORT, JUNIT))
        else:
            claim_folder(folder)
        yield
    finally:
        os.close(descriptor)


def parse_schedule(content: bytes) -> Schedule:
    return TypeAdapter(Schedule).validate_python(read_json(content, FORMAT))


def begin(folder: Path, schedule: Schedule) -> int:
    """Runs that are there already must be the first runs of this very campaign. Gives how many points it had."""
    count = 0
    if any((folder / RUNS).glob("*")):
        try:
            earlier = parse_schedule((folder / SCHEDULE).read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"{folder}: has {RUNS}/ but no readable {SCHEDULE}. Choose another --out") from error
        count = len(earlier.points)
        if replace(earlier, points=()) != replace(schedule, points=()):
            raise InputError(
                f"{folder}: holds another campaign: its rig, seed, speed, targets, firmware or tools differ. "
                "Its runs are untouched. Choose another --out, or delete that folder"
            )
        if schedule.points[:count] != earlier.points:
            raise InputError(f"{folder}: holds a campaign of --runs {count}. Give that or more, or another --out")
    write_json(folder / SCHEDULE, asdict(schedule))
    return count


def set_aside(folder: Path, case: Case) -> None:
    previous = folder / f"{RUNS}.previous" / Path(case.folder).name
    shutil.rmtree(previous, ignore_errors=True)
    os.renames(folder / case.folder, previous)


def keep(folder: Path, case: Case, files: dict[str, bytes]) -> None:
    """The result comes last, and marks the run as done."""
    place = make_folder(folder / case.folder)
    for name in sorted(files, key=lambda name: name == RESULT):
        with (place / "partial").open("wb") as file:
            file.write(files[name])
            file.flush()
            os.fsync(file.fileno())
        os.replace(place / "partial", place / name)


def is_done(folder: Path, case: Case) -> bool:
    return (folder / case.folder / RESULT).exists()


def kept_result(folder: Path, case: Case) -> Result:
    path = folder / case.folder / RESULT
    try:
        return stored_result(read_json(path.read_bytes()))
    except ValueError as error:
        raise InputError(f"{path}: is damaged ({error}). Delete it, and that run is done again") from error
