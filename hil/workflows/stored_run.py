"""A stored run, case by case: where each case's files are, and its part of the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from hil.core.record import Record
from hil.core.result import GRAVEST_FIRST, Result
from hil.rigfile.schema.requirements import RequirementSection
from hil.rigfile.setup import CaseSetup
from hil.storage.result_file import stored_result


def case_prefix(name: str, case_names: Sequence[str]) -> str:
    """Return what comes before the names of a case's files and metrics: `CASE/`, or nothing for a run's only case."""
    return f"{name}/" if len(case_names) > 1 else ""


def stated_requirements(setup: CaseSetup) -> list[RequirementSection]:
    """List a case's requirements as the rig file states them, in the order of its result."""
    return [*setup.schema.require, *setup.section.require]


def record_details(record: Record) -> dict[str, Any]:
    """Return what `result.json` says of how a case was run."""
    clock = "board" if record.device.has_board_time else "wall"
    return {
        "seed": record.seed,
        "speed": record.speed,
        "latency_clock": clock,
        "target": asdict(record.device),
        "started": record.started,
    }


def stored_run(document: dict[str, Any], case_names: Sequence[str]) -> Result:
    """Return the result that `result.json` holds, with each case's own. Raise `ValueError` if one is missing."""
    whole = stored_result(document)
    if len(case_names) == 1:
        return whole
    return replace(whole, cases={name: _stored_case(document, whole, name) for name in case_names})


def _stored_case(document: dict[str, Any], whole: Result, name: str) -> Result:
    try:
        verdict = document["cases"][name]["verdict"]
    except (KeyError, TypeError):
        verdict = None
    if verdict not in GRAVEST_FIRST:
        raise ValueError(f"has no verdict for the case {name}")
    prefix = f"{name}/"
    checks = tuple(replace(check, case="") for check in whole.requirements if check.case == name)
    metrics = {key.removeprefix(prefix): value for key, value in whole.metrics.items() if key.startswith(prefix)}
    problems = tuple(
        problem.removeprefix(lead)
        for problem in whole.problems
        for lead in (prefix, f"{name}: ")
        if problem.startswith(lead)
    )
    return Result(verdict, checks, metrics, problems)
