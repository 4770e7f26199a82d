"""Judging every case of one stored run again, from its record alone."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hil.analysis.examination import Examination
from hil.analysis.verdict import combine, judge_examined
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.result import Result
from hil.rigfile.cases import make_case
from hil.rigfile.document import parse_document
from hil.rigfile.load import RigFile, check_document
from hil.rigfile.setup import CaseSetup
from hil.rigfile.wiring import wire
from hil.storage.folder import AS_RUN, RECORD, RESULT, TRACE
from hil.storage.result_file import read_json
from hil.workflows.evidence.archive import Members, Rejected
from hil.workflows.evidence.claims import check_result, reading
from hil.workflows.evidence.records import check_is_of_case, check_trace, read_record
from hil.workflows.stored_run import case_prefix, record_details, stated_requirements, stored_run


@dataclass(frozen=True)
class AuditedCase:
    """One case, judged again. One whose device never started has no record."""

    result: Result
    record_name: str
    record: Record | None = None
    """Without its columns, since a campaign's would not fit in memory."""


@dataclass(frozen=True)
class AuditedRun:
    """One run, whose `result.json` has been held to its records."""

    rig_file: RigFile
    document: dict[str, Any]
    """Its `result.json`."""
    cases: Mapping[str, AuditedCase]
    result: Result


def read_rig_file(members: Members, folder: str, document: dict[str, Any]) -> tuple[RigFile, str]:
    """Read a folder's `rig-as-run.toml`, which must be the one that its parsed `result.json` names.

    Returns:
        The rig file, and the SHA-256 of its bytes as they are stored.
    """
    with reading(members, folder + AS_RUN) as content:
        sha256 = hashlib.sha256(content).hexdigest()
        if sha256 != document.get("rig_sha256"):
            raise ValueError(f"was edited after the run: its SHA-256 is not the one in {RESULT}")
        # No path in the rig file leads anywhere.
        return check_document(parse_document(folder + AS_RUN, Path(os.devnull), content)), sha256


def examine_record(content: bytes, setup: CaseSetup, rig_sha256: str) -> Examination:
    """Read a stored record. Raise `ValueError` unless it is of this case of this rig file."""
    record = read_record(content)
    if record.rig_sha256 != rig_sha256:
        raise ValueError(f"was recorded with another rig file. {AS_RUN} was edited after the run, or replaced")
    if record.case != setup.name:
        raise ValueError(f"is the record of the case {record.case!r}, and not of {setup.name!r}")
    try:
        rig = wire(setup, record.device.inputs, record.device.outputs)
        case = make_case(setup, rig)
    except KeyProblem as error:
        raise ValueError(f"its device does not fit {AS_RUN} ({error})") from error
    check_is_of_case(record, rig, case)
    return Examination(rig, case, record)


def audit_run(members: Members, folder: str = "", *, has_traces: bool = True) -> AuditedRun:
    """Judge a run again, and check its result. Raise `Rejected`, naming the member that does not hold.

    Args:
        members: The files of a folder, or of evidence.
        folder: What comes before the names of this run's files.
        has_traces: Whether each record has a `trace.csv` beside it. In a campaign it has none.
    """
    with reading(members, folder + RESULT) as content:
        document = read_json(content)
        rig_file, sha256 = read_rig_file(members, folder, document)
        with reading(members, folder + AS_RUN):
            setups = rig_file.setups()
        stored = stored_run(document, rig_file.case_names)
        cases = {}
        for setup in setups:
            place = folder + case_prefix(setup.name, rig_file.case_names)
            if place + RECORD in members:
                cases[setup.name] = _judge_again(members, place, setup, sha256, has_traces)
            else:
                _check_never_started(members, place, document["cases"][setup.name] if setup.name else document)
                cases[setup.name] = _unmeasured(place, setup, stored.cases.get(setup.name, stored))
        result = combine({name: audited.result for name, audited in cases.items()})
        _check_document(folder + RESULT, document, rig_file, cases, result)
    return AuditedRun(rig_file, document, cases, result)


def _judge_again(members: Members, place: str, setup: CaseSetup, rig_sha256: str, has_trace: bool) -> AuditedCase:
    with reading(members, place + RECORD) as content:
        examination = examine_record(content, setup, rig_sha256)
        result = judge_examined(examination)
    if has_trace:
        with reading(members, place + TRACE) as content:
            check_trace(content, examination.rig, examination.record)
    facts = replace(examination.record, columns={}, diagnostics={}, baselines={}, design_responses={})
    return AuditedCase(replace(result, trace={}), place + RECORD, facts)


def _check_never_started(members: Members, place: str, details: dict[str, Any]) -> None:
    """Only a case whose device never started may lack a record."""
    has_ticks = place + TRACE in members and len(members[place + TRACE]().splitlines()) > 1
    if details["verdict"] != "error" or "started" in details or has_ticks:
        raise Rejected(f"{place}{RECORD}: is missing")


def _unmeasured(place: str, setup: CaseSetup, stored: Result) -> AuditedCase:
    """With no record, the stored wording is kept, and nothing else."""
    if [check.id for check in stored.requirements] != [section.id for section in stated_requirements(setup)]:
        raise ValueError(f"does not list the requirements in {AS_RUN}")
    checks = tuple(
        replace(check, verdict="error", value=None, uncertainty=None, time_s=None) for check in stored.requirements
    )
    result = Result("error", checks, dict.fromkeys(stored.metrics), stored.problems or ("the test was not done",))
    return AuditedCase(result, place + RECORD)


def _check_document(
    name: str, document: dict[str, Any], rig_file: RigFile, cases: Mapping[str, AuditedCase], result: Result
) -> None:
    """The top level says how the first case was run, and `cases` says it of each."""
    first = next(iter(cases.values()))
    details: dict[str, Any] = {"rig": rig_file.schema.name}
    if first.record:
        details |= record_details(first.record)
    if rig_file.schema.cases:
        details["cases"] = {}
        for case_name, audited in cases.items():
            how = record_details(audited.record) if audited.record else document["cases"][case_name]
            details["cases"][case_name] = how | {"verdict": audited.result.verdict}
    check_result(name, document, result, details)
