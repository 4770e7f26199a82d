"""From an output folder to signed evidence, and back. Each format is judged by its own rules."""

from __future__ import annotations

import datetime
import importlib.metadata
import json
import os
import tempfile
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hil.core.errors import InputError
from hil.core.result import Result
from hil.storage.folder import make_folder
from hil.workflows.evidence import format_1, keys
from hil.workflows.evidence.archive import SUMS, Members, Rejected, write_archive
from hil.workflows.evidence.audit import Audit, audit
from hil.workflows.evidence.claims import check_banner, check_claims, reading
from hil.workflows.evidence.front import SCOPE, front_page, nature
from hil.workflows.evidence.gather import folder_members

FORMAT = 2
INDEX = "evidence.json"
FRONT_PAGE = "index.html"


def certify(folder: Path, key_path: Path, out: Path) -> tuple[Result, str]:
    """Sign a folder's results. Nothing is signed that `hil verify` would reject.

    Returns:
        The result that the evidence records, and a sentence that says by which rules it was judged.

    Raises:
        InputError: The key or the folder cannot be used, or the records do not support the results.
    """
    key = keys.read_private(key_path)
    if out.exists() and not _is_evidence(out):
        raise InputError(f"{out}: exists, and is not evidence. Choose another --out")
    fingerprint = keys.fingerprint(key.public_key())
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    if format_1.is_folder(folder):
        members, result = format_1.evidence_members(folder, fingerprint, now)
        rules = format_1.OLDER_RULES
    else:
        members, result = _evidence_members(folder, fingerprint, now)
        rules = _present_rules()
    with tempfile.TemporaryDirectory(dir=make_folder(out.parent), prefix=".hilrig-") as scratch:
        write_archive(Path(scratch, "zip"), members, key.sign)
        if out.exists():
            os.replace(out, f"{out}.previous")
        os.replace(Path(scratch, "zip"), out)
    return result, rules


def rules_for(members: Members) -> str:
    """Say by which rules this evidence is judged. Raise `InputError` if it has a format that is unknown."""
    if format_1.is_evidence(members):
        return format_1.OLDER_RULES
    with reading(members, INDEX) as content:
        written = json.loads(content)["format"]
    if written != FORMAT:
        raise InputError(f"{INDEX}: has format {written!r}, and this release reads formats 1 and 2. Upgrade hilrig")
    return _present_rules()


def verify(members: Members) -> tuple[list[str], Result]:
    """Judge evidence again, once its signature has been checked. Return the lines to print, and the result.

    Raises:
        Rejected: The records do not give every result that the evidence states.
    """
    if format_1.is_evidence(members):
        return format_1.verify(members)
    found = audit(members)
    with reading(members, INDEX) as content:
        index = json.loads(content)
        expected = _index(found)
        check_claims(INDEX, {key: index.get(key) for key in expected}, expected)
    check_banner(members, FRONT_PAGE, found.result.verdict)

    schema = found.rig_file.schema
    runs = f"{found.campaign.summary.runs} runs" if found.campaign else "one run"
    lead = f"The signature holds, no file has changed, and the traces give the recorded results: {schema.name}, {runs}."
    return [lead, *nature(found)], found.result


def _present_rules() -> str:
    release = importlib.metadata.version("hilrig")
    return f"This evidence was judged by the rules of format {FORMAT}, as hilrig {release} applies them."


def _evidence_members(folder: Path, fingerprint: str, certified: str) -> tuple[Members, Result]:
    try:
        members = folder_members(folder)
        found = audit(members)
    except Rejected as error:
        problems = [f"{folder}{os.sep}{problem}" for problem in error.args[: format_1.MOST_PROBLEMS_SHOWN]]
        raise InputError("\n".join([*problems, "Nothing was signed. Run the test again"])) from error
    index = {
        **_index(found),
        "scope": SCOPE,
        "certified": certified,
        "key_sha256": fingerprint,
        "hilrig": importlib.metadata.version("hilrig"),
    }
    added = {
        FRONT_PAGE: front_page(found, fingerprint, certified, _present_rules()).encode,
        INDEX: (json.dumps(index, indent=2) + "\n").encode,
    }
    return {**added, **members}, found.result


def _index(found: Audit) -> dict[str, Any]:
    """The part of `evidence.json` that follows from the records."""
    result = found.result
    return {
        "format": FORMAT,
        "kind": "campaign" if found.campaign else "run",
        "rig": found.rig_file.schema.name,
        "verdict": result.verdict,
        "cases": {name: result.cases.get(name, result).verdict for name in found.rig_file.schema.cases},
        "targets": [asdict(target) for target in found.targets],
    }


def _is_evidence(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {SUMS, INDEX} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
