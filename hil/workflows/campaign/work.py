"""One run of a campaign, on whichever computer it is sent to. Everything comes and goes by value."""

from __future__ import annotations

import hashlib
import importlib.metadata
import io
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from firmware.kernel.program import Kernel
from hil.analysis.verdict import combine, judge, unmeasured
from hil.catalog.assembly import Design
from hil.core.case import Case
from hil.core.errors import InputError
from hil.core.result import Result
from hil.rigfile.document import Document
from hil.rigfile.load import check_document
from hil.storage.folder import AS_RUN, RECORD, RESULT
from hil.storage.record_file import save_record
from hil.storage.result_file import result_document, write_json
from hil.workflows.campaign.schedule import Run
from hil.workflows.design import process_of
from hil.workflows.execute import execute_one_of_many
from hil.workflows.plan import CasePlan, plan_case
from hil.workflows.stored_run import case_prefix, record_details
from targets.errors import TargetError

Files = dict[str, bytes]
"""The content of each file, by its path within a folder."""


@dataclass(frozen=True, kw_only=True)
class Job:
    """What all runs share."""

    document: Document
    """The rig file, unvaried."""
    cases: Mapping[str, Case]
    """Each case of that file, by its name. A run that cannot be planned reports their requirements as unmeasured."""
    kernels: Mapping[str, Kernel]
    """Each case's firmware, designed for that file. A third party's controller has none."""
    speed: float | None
    release: str
    """The version of hilrig that leads the campaign."""


@dataclass(frozen=True)
class _FinishedCase:
    result: Result
    details: dict[str, Any]
    record_file: bytes | None = None


def do_run(job: Job, run: Run) -> Files:
    """Run and judge every case. Whatever goes wrong, the run has a result."""
    return _files(job, run, {name: _do_case(job, run, name) for name in job.cases})


def lost_run(job: Job, run: Run, cause: str) -> Files:
    """Return the files of a run of which no case could be done."""
    return _files(job, run, {name: _case_not_done(job, run, name, cause) for name in job.cases})


def _do_case(job: Job, run: Run, name: str) -> _FinishedCase:
    try:
        release = importlib.metadata.version("hilrig")
        if release != job.release:
            raise TargetError(f"the worker has hilrig {release}, and the campaign {job.release}")
        plan = _plan(job, run, name)
        record = execute_one_of_many(plan)
        result = judge(plan.rig, plan.case, record)
    except (InputError, TargetError) as error:
        return _case_not_done(job, run, name, str(error))
    except Exception as error:
        return _case_not_done(job, run, name, f"{type(error).__name__}: {error}")
    record_file = io.BytesIO()
    save_record(record, record_file)
    return _FinishedCase(replace(result, notes=(), trace={}), record_details(record), record_file.getvalue())


def _plan(job: Job, run: Run, name: str) -> CasePlan:
    firmware = None
    if name in job.kernels:
        # Robust stability is judged against the model that the design was told of, and not against this run's plant.
        unvaried = check_document(job.document).setup(name)
        firmware = Design(unvaried.firmware_spec, process_of(unvaried), job.kernels[name], None, laws={}, roles={})
    setup = check_document(job.document.with_overrides(run.overrides)).setup(name)
    return plan_case(setup, run.target, run.point.seed, job.speed, firmware=firmware)


def _case_not_done(job: Job, run: Run, name: str, cause: str) -> _FinishedCase:
    details = {"seed": run.point.seed, "speed": job.speed, "target": {"name": run.target}}
    return _FinishedCase(unmeasured(job.cases[name], cause), details)


def _files(job: Job, run: Run, cases: Mapping[str, _FinishedCase]) -> Files:
    """The files of `hil run`, without those that can be made from the records."""
    rig_text = job.document.with_overrides(run.overrides).text.encode()
    document = result_document(combine({name: case.result for name, case in cases.items()}))
    document |= {"rig": job.document.tables["name"], "rig_sha256": hashlib.sha256(rig_text).hexdigest()}
    document |= next(iter(cases.values())).details
    document["settings"] = run.overrides
    if any(cases):
        document["cases"] = {name: {"verdict": case.result.verdict, **case.details} for name, case in cases.items()}
    files = {AS_RUN: rig_text, RESULT: _as_json(document)}
    for name, case in cases.items():
        if case.record_file:
            files[case_prefix(name, list(cases)) + RECORD] = case.record_file
    return files


def _as_json(document: dict[str, Any]) -> bytes:
    with tempfile.TemporaryDirectory(prefix="hilrig-") as scratch:
        path = Path(scratch, RESULT)
        write_json(path, document)
        return path.read_bytes()
