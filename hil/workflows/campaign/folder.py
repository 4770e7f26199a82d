"""A campaign's folder. Each run is kept as it finishes, whole or not at all, so the campaign can resume."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import filelock

from hil.core.errors import InputError
from hil.core.result import Result
from hil.storage.folder import JUNIT, RECORD, REPORT, RESULT, claim_folder, make_folder
from hil.storage.result_file import read_json, write_json
from hil.workflows.campaign.schedule import RUN_FOLDERS, RUNS, SCHEDULE, Run, Schedule, parse_schedule
from hil.workflows.stored_run import stored_run

# The operating system releases the lock on this file when its holder ends, however that happens.
_LOCK = ".lock"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Claim the folder, and keep other campaigns out of it. Its finished runs stay."""
    lock = filelock.FileLock(make_folder(folder) / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder}: another campaign is running there. Wait for it, or choose another --out") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the results: {error.strerror}") from error
    try:
        if (folder / SCHEDULE).exists():
            claim_folder(folder, (RESULT, REPORT, JUNIT))
        else:
            claim_folder(folder)
        yield
    finally:
        lock.release()


def begin(folder: Path, schedule: Schedule) -> int:
    """Write the schedule, and return how many points the folder had before.

    Raises:
        InputError: The folder has runs, and they are not the first runs of this very campaign.
    """
    earlier_points = _earlier_points(folder, schedule) if any(folder.glob(RUN_FOLDERS)) else 0
    write_json(folder / SCHEDULE, asdict(schedule))
    return earlier_points


def set_aside(folder: Path, run: Run) -> None:
    """Move a run to `runs.previous`, so that it is done again."""
    previous = folder / f"{RUNS}.previous" / Path(run.folder).name
    shutil.rmtree(previous, ignore_errors=True)
    os.renames(folder / run.folder, previous)


def keep(folder: Path, run: Run, files: Mapping[str, bytes]) -> None:
    """Store a run's files. The result comes last, and marks the run as done."""
    place = make_folder(folder / run.folder)
    # An earlier attempt may have left the record of a case that has none this time.
    for stale in place.rglob(RECORD):
        stale.unlink()
    for name in sorted(files, key=lambda name: name == RESULT):
        partial = make_folder((place / name).parent) / "file.partial"
        with partial.open("wb") as file:
            file.write(files[name])
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, place / name)


def is_done(folder: Path, run: Run) -> bool:
    """Tell whether a run has been kept."""
    return (folder / run.folder / RESULT).exists()


def kept_result(folder: Path, run: Run, case_names: Sequence[str]) -> Result:
    """Read back the result of a run that is done."""
    path = folder / run.folder / RESULT
    try:
        return stored_run(read_json(path.read_bytes()), case_names)
    except ValueError as error:
        raise InputError(f"{path}: is damaged ({error}). Delete it, and that run is done again") from error


def _earlier_points(folder: Path, schedule: Schedule) -> int:
    try:
        earlier = parse_schedule((folder / SCHEDULE).read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{folder}: has {RUNS}/, and its {SCHEDULE} is missing, damaged or of another release. "
            "Its runs are untouched. Choose another --out"
        ) from error
    if replace(earlier, points=()) != replace(schedule, points=()):
        raise InputError(
            f"{folder}: holds another campaign: its rig, seed, speed, targets, firmware or tools differ. "
            "Its runs are untouched. Choose another --out, or delete that folder"
        )
    count = len(earlier.points)
    if schedule.points[:count] != earlier.points:
        raise InputError(f"{folder}: holds a campaign of --runs {count}. Give that or more, or another --out")
    return count
