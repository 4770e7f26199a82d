"""One run of a campaign, on whichever computer it is sent to. Everything comes and goes by value."""

from __future__ import annotations

import importlib.metadata
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from firmware.kernel.program import Kernel
from hil.analysis.verdict import judge, unmeasured
from hil.core.errors import InputError
from hil.core.record import Record, save_record
from hil.core.result import Result
from hil.rigfile.load import blaming, build_rig
from hil.rigfile.rig import Origin
from hil.storage.folder import RECORD, RESULT, write_verdict
from hil.workflows.campaign.cases import Case
from hil.workflows.design import Design, process_of
from hil.workflows.execute import Plan, execute_whole, plan
from targets.errors import TargetError

Files = dict[str, bytes]


@dataclass(frozen=True)
class Job:
    """What all runs share."""

    origin: Origin
    kernel: Kernel | None
    """Designed once, for the rig as written. None for someone else's controller."""
    speed: float | None
    release: str

    def plan(self, case: Case) -> Plan:
        rig = build_rig(self.origin, case.overrides)
        # Robust stability is judged against the model that the design was told of, not against this run's truth.
        told = build_rig(self.origin) if rig.uncertainty else rig
        designed = Design(process_of(told), (), self.kernel, None) if self.kernel else None
        return plan(rig, case.target, case.point.seed, self.speed, designed)


def run_case(job: Job, case: Case) -> Files:
    """Whatever goes wrong, the run has a result."""
    try:
        if (release := importlib.metadata.version("hilrig")) != job.release:
            raise TargetError(f"the worker has hilrig {release}, and the campaign {job.release}")
        planned = job.plan(case)
        with blaming(job.origin.source):
            record = execute_whole(planned)
        return _files(case, judge(planned.rig, record), record)
    except (InputError, TargetError) as error:
        return erred(job, case, str(error))
    except Exception as error:
        return erred(job, case, f"{type(error).__name__}: {error}")


def erred(job: Job, case: Case, cause: str) -> Files:
    return _files(case, unmeasured(build_rig(job.origin), cause), None)


def _files(case: Case, result: Result, record: Record | None) -> Files:
    target = asdict(record.facts.target) if record else {"name": case.target}
    details = {"seed": case.point.seed, "target": target, "settings": case.overrides}
    with tempfile.TemporaryDirectory(prefix="hilrig-") as name:
        folder = Path(name)
        write_verdict(folder, "run", replace(result, notes=()), details)
        if record:
            save_record(record, folder / RECORD)
        return {file: (folder / file).read_bytes() for file in (RECORD, RESULT) if (folder / file).exists()}
