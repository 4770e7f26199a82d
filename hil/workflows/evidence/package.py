"""From a results folder to signed evidence, and back."""

from __future__ import annotations

import datetime
import importlib.metadata
import json
import os
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from hil.core.errors import InputError
from hil.core.result import Result
from hil.storage.folder import AS_RUN, BUILD, JUNIT, RECORD, REPORT, RESULT, TRACE, make_folder
from hil.storage.result_file import read_json
from hil.workflows.campaign.cases import RUNS, SCHEDULE
from hil.workflows.campaign.report import TABLE
from hil.workflows.evidence import format_1, keys
from hil.workflows.evidence.archive import SUMS, Members, Rejected, write_archive
from hil.workflows.evidence.audit import Audit, audit, check_banner, check_claims, reading
from hil.workflows.evidence.front import SCOPE, front_page, nature

FORMAT = 1
INDEX, FRONT = "evidence.json", "index.html"


def certify(folder: Path, key_path: Path, out: Path) -> Result:
    """Sign a folder's results, and give the result that is recorded. Nothing is signed that `hil verify` rejects."""
    key = keys.read_private(key_path)
    if out.exists() and not _is_evidence(out):
        raise InputError(f"{out}: exists, and is not evidence. Choose another --out")
    signer = keys.fingerprint(key.public_key())
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    gather = format_1.evidence_members if format_1.is_folder(folder) else _evidence_members
    members, result = gather(folder, signer, now)
    with tempfile.TemporaryDirectory(dir=make_folder(out.parent), prefix=".hilrig-") as scratch:
        write_archive(Path(scratch, "zip"), members, key.sign)
        if out.exists():
            os.replace(out, f"{out}.previous")
        os.replace(Path(scratch, "zip"), out)
    return result


def verify(members: Members) -> tuple[list[str], Result]:
    """Judge signed evidence again, by the rules of its format. Give the lines to print, and the result."""
    if format_1.is_evidence(members):
        return format_1.verify(members)
    found = check_contents(members)
    runs = f"{found.campaign[1].runs} runs" if found.campaign else "one run"
    subject = f"{found.rig.name}, {runs}"
    lead = f"The signature holds, no file has changed, and the traces give the recorded results: {subject}."
    return [lead, *nature(found)], found.result


def _evidence_members(folder: Path, signer: str, now: str) -> tuple[Members, Result]:
    members = _folder_members(folder)
    try:
        found = audit(members)
    except Rejected as error:
        problems = (f"{folder}{os.sep}{problem}" for problem in error.args[:10])
        raise InputError("\n".join([*problems, "Nothing was signed. Run the test again"])) from error
    index = {"format": FORMAT, **_summary(found), "scope": SCOPE, "certified": now, "key_sha256": signer}
    index["hilrig"] = importlib.metadata.version("hilrig")
    made = {FRONT: front_page(found, signer, now), INDEX: json.dumps(index, indent=2) + "\n"}
    return {name: text.encode for name, text in made.items()} | members, found.result


def check_contents(members: Members) -> Audit:
    """Raises `Rejected` unless the traces give every result that the evidence states."""
    with reading(members, INDEX) as content:
        index = json.loads(content)
        written = index["format"]
    if written != FORMAT:
        raise InputError(f"{INDEX}: has format {written!r}, and this release reads format {FORMAT}. Upgrade hilrig")
    found = audit(members)
    check_claims(INDEX, {key: index.get(key) for key in _summary(found)}, _summary(found))
    check_banner(members, FRONT, found.result)
    return found


def _summary(found: Audit) -> dict[str, Any]:
    return {
        "kind": "campaign" if found.campaign else "run",
        "rig": found.rig.name,
        "verdict": found.result.verdict,
        "targets": [asdict(target) for target in found.targets],
    }


def _is_evidence(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {SUMS, INDEX} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _folder_members(folder: Path) -> dict[str, Callable[[], bytes]]:
    """Only the files that the rig wrote. Whatever else lies there, a key for one, stays out."""
    try:
        result = read_json((folder / RESULT).read_bytes())
    except OSError as error:
        raise InputError(f"{folder}: has no {RESULT}. Give the --out of `hil run` or `hil campaign`") from error
    except ValueError as error:
        raise InputError(f"{folder / RESULT}: cannot be read: {error}") from error
    if not result.get("requirements"):
        cause = "".join(f": {problem}" for problem in result.get("problems", ())[:1])
        raise InputError(f"{folder}: holds no finished run or campaign{cause}")
    paths = [folder / name for name in (REPORT, RESULT, JUNIT, AS_RUN)]
    if "campaign" in result:
        paths += [folder / SCHEDULE, folder / TABLE]
        paths += sorted(path for name in (RESULT, RECORD) for path in folder.glob(f"{RUNS}/{'[0-9]' * 6}/{name}"))
    else:
        paths += [folder / TRACE, folder / RECORD]
    members = {path.relative_to(folder).as_posix(): path.read_bytes for path in paths if path.is_file()}
    return {**members, **_build_members(folder / BUILD)}


def _build_members(path: Path) -> Members:
    if not path.is_file():
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            return {name: partial(bytes, archive.read(name)) for name in archive.namelist()}
    except zipfile.BadZipFile as error:
        raise InputError(f"{path}: is damaged: {error}") from error
