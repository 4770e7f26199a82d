"""Rebuilding a run's report from its folder. No device is started, and none of the user's code is run."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from firmware.runtime.registers import identity
from hil.analysis.verdict import combine, judge_examined
from hil.catalog.assembly import Design
from hil.core.errors import InputError, KeyProblem
from hil.core.record import Record
from hil.core.result import Result
from hil.rigfile.setup import CaseSetup
from hil.storage.folder import AS_RUN, RECORD, REPORT, RESULT, make_folder
from hil.storage.result_file import read_json
from hil.workflows.design import design
from hil.workflows.evidence.archive import Members, Rejected
from hil.workflows.evidence.claims import check_result, reading
from hil.workflows.evidence.run_audit import examine_record, read_rig_file
from hil.workflows.reporting import ReportedCase, report_page
from hil.workflows.stored_run import case_prefix, stored_run
from targets.launch import MODEL

_NO_MODEL = "The figures of the design model are left out, since the stored files alone do not give this firmware."


def rebuild_report(folder: Path, path: Path | None = None) -> Result:
    """Judge a stored run again, and write its report to a path or else into its folder.

    Raises:
        InputError: The folder holds no run, or its `result.json` is not what its records give.
    """
    document = _run_document(folder)
    members = _files(folder, [RESULT, AS_RUN])
    with _rejection_as_input_error(folder), reading(members, RESULT):
        rig_file, sha256 = read_rig_file(members, "", document)
        stored = stored_run(document, rig_file.case_names)
        cases = []
        for setup in rig_file.setups():
            name = case_prefix(setup.name, rig_file.case_names) + RECORD
            claimed = stored.cases.get(setup.name, stored)
            details = document["cases"][setup.name] if setup.name else document
            if "started" in details or claimed.verdict != "error":
                cases.append(_judged_again(setup, _files(folder, [name]), name, sha256))
            else:
                cases.append(_never_started(setup, details["target"]["name"], claimed))
        result = combine({case.setup.name: case.result for case in cases})
        check_result(RESULT, document, result, {})
    path = path or folder / REPORT
    _write_whole(path, report_page(rig_file, cases, result, str(document.get("hilrig", ""))))
    return replace(result, report=path)


def _run_document(folder: Path) -> dict[str, Any]:
    try:
        document = read_json((folder / RESULT).read_bytes())
    except OSError as error:
        raise InputError(f"{folder}: has no {RESULT}. Give the --out of `hil run` or `hil serve`") from error
    except ValueError as error:
        raise InputError(f"{folder / RESULT}: {error}. Open the {REPORT} that was written with it") from error
    if "rig_sha256" not in document or "target" not in document or "campaign" in document:
        raise InputError(f"{folder}: holds no finished run. Give the --out of `hil run` or `hil serve`")
    return document


def _files(folder: Path, names: list[str]) -> Members:
    return {name: (folder / name).read_bytes for name in names if (folder / name).is_file()}


@contextmanager
def _rejection_as_input_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except Rejected as error:
        raise InputError(f"{folder}: {error.args[0]}. Restore the run's own files, or run it again") from error


def _judged_again(setup: CaseSetup, members: Members, name: str, rig_sha256: str) -> ReportedCase:
    with reading(members, name) as content:
        examination = examine_record(content, setup, rig_sha256)
        result = judge_examined(examination)
    record = examination.record
    is_our_firmware = bool(record.device.identity or record.device.name == MODEL)
    firmware = _design_that_ran(setup, record) if is_our_firmware else None
    remark = _NO_MODEL if is_our_firmware and firmware is None else ""
    return ReportedCase(setup, record.device.name, firmware, examination, result, remark)


def _never_started(setup: CaseSetup, target: str, claimed: Result) -> ReportedCase:
    checks = tuple(replace(check, verdict="error", value=None) for check in claimed.requirements)
    result = Result("error", checks, dict.fromkeys(claimed.metrics), claimed.problems)
    return ReportedCase(setup, target, None, None, result)


def _design_that_ran(setup: CaseSetup, record: Record) -> Design | None:
    """Design the firmware again, unless that would load a plant from the user's own file."""
    if hasattr(setup.schema.plant, "source"):
        return None
    try:
        firmware = design(setup)
    except (InputError, KeyProblem):
        return None
    return firmware if record.device.identity in (None, f"{identity(firmware.kernel):016x}") else None


def _write_whole(path: Path, text: str) -> None:
    partial = make_folder(path.parent) / f"{path.name}.partial"
    try:
        partial.write_text(text, "utf-8")
        os.replace(partial, path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"{path}: cannot be written: {error.strerror}. Give another --out") from error
