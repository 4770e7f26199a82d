"""Certifying and verifying format 1: what `hil.compat.v1` finds, as a result, a front page and printed text."""

from __future__ import annotations

import importlib.metadata
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil.compat import v1
from hil.compat.v1.members import FORMAT, FRONT_PAGE, INDEX, RESULT
from hil.core.errors import InputError
from hil.core.report_items import Table
from hil.core.result import Check, Result
from hil.report.page import page
from hil.workflows.evidence.archive import Members, Rejected

SCOPE = "This is a record of tests. It claims no conformance to any safety standard, and replaces no test on the plant."
OLDER_RULES = "This evidence was judged by the older rules of format 1, as hilrig 0.1.0 applied them."
# A folder that cannot be signed is refused with at most this many of its problems.
MOST_PROBLEMS_SHOWN = 10


def is_folder(folder: Path) -> bool:
    """Tell whether an output folder holds a result of format 1."""
    return _has_format_1((folder / RESULT).read_bytes)


def is_evidence(members: Members) -> bool:
    """Tell whether these members are evidence of format 1."""
    return INDEX in members and _has_format_1(members[INDEX])


def evidence_members(folder: Path, fingerprint: str, certified: str) -> tuple[Members, Result]:
    """Judge a folder again, and give what its evidence must hold, with the result that this records.

    Args:
        folder: One for which `is_folder` is true.
        fingerprint: The SHA-256 of the key that will sign it.
        certified: The date and time, in ISO 8601.

    Raises:
        InputError: The run did not finish, or its traces do not support its results.
    """
    stored = json.loads((folder / RESULT).read_bytes())
    if not stored.get("requirements"):
        problems = stored.get("problems")
        cause = f": {problems[0]}" if problems and isinstance(problems, list) else ""
        raise InputError(f"{folder}: holds no finished run or campaign{cause}")
    try:
        members = v1.folder_members(folder)
        findings = v1.audit(members)
    except v1.Unsupported as error:
        problems = [f"{folder}{os.sep}{problem}" for problem in error.args[:MOST_PROBLEMS_SHOWN]]
        raise InputError("\n".join([*problems, "Nothing was signed. Run the test again"])) from error
    index = {
        "format": FORMAT,
        **findings.index,
        "scope": SCOPE,
        "certified": certified,
        "key_sha256": fingerprint,
        "hilrig": importlib.metadata.version("hilrig"),
    }
    members[INDEX] = (json.dumps(index, indent=2) + "\n").encode
    members[FRONT_PAGE] = _front_page(findings, fingerprint, certified).encode
    return members, _result(findings)


def verify(members: Members) -> tuple[list[str], Result]:
    """Judge evidence again, once its signature has been checked. Give the lines to print, and the result.

    Raises:
        Rejected: The traces do not give every result that the evidence states.
    """
    try:
        findings = v1.audit(members)
    except v1.Unsupported as error:
        raise Rejected(*error.args) from error
    runs = f"{findings.runs} runs" if findings.kind == "campaign" else "one run"
    subject = f"{findings.rig_name}, {runs}"
    lead = f"The signature holds, no file has changed, and the traces give the recorded results: {subject}."
    return [lead, *findings.nature], _result(findings)


def _has_format_1(read: Callable[[], bytes]) -> bool:
    try:
        document = json.loads(read())
    except (OSError, ValueError, RecursionError):
        return False
    return isinstance(document, dict) and document.get("format") == FORMAT


def _result(findings: v1.Findings) -> Result:
    return Result(
        verdict=findings.verdict,
        requirements=tuple(Check(**fields) for fields in findings.requirements),
        metrics=findings.metrics,
        problems=findings.problems,
        notes=findings.notes,
        uncertainty=findings.uncertainty,
    )


def _front_page(findings: v1.Findings, fingerprint: str, certified: str) -> str:
    """Render the page. Format 1 fixes its banner: `<div class="verdict pass">`, then `<strong>PASS</strong>`."""
    signing = (("Certified", certified), ("Signing key, SHA-256", fingerprint))
    tables = [
        Table(
            "Where each measurement comes from",
            findings.sources,
            header=("Id", "Metric", "Record", "Part"),
            caption="Verifying this evidence computes every figure again from these records.",
        ),
        *map(_target_table, findings.targets),
        Table("This record", findings.conditions + signing),
        Table("Images, SHA-256", tuple(findings.images.items()), caption="Generated sources are in firmware/."),
        Table("Tools", tuple(findings.tools.items())),
    ]
    lead = [findings.description, *findings.headline, *findings.nature, OLDER_RULES, SCOPE]
    return page(
        f"{findings.rig_name}: test evidence", lead, [table for table in tables if table.rows], _result(findings)
    )


def _target_table(target: dict[str, Any]) -> Table:
    rows = [("Firmware identity, read from the device", target["identity"] or "none was read")]
    if target["image_sha256"]:
        rows.append(("Image that ran, SHA-256", target["image_sha256"]))
    return Table(f"Target: {target['name']}", tuple(rows))
