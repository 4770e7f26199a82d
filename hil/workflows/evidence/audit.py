"""Whether the traces support the results. Data is parsed and judged: nothing is designed, imported or run."""

from __future__ import annotations

import hashlib
import io
import math
import os
import re
import tomllib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from hil.analysis.verdict import judge, unmeasured
from hil.core.record import Facts, Record, load_record
from hil.core.result import Result
from hil.rigfile.load import build_rig
from hil.rigfile.rig import Origin, Rig
from hil.storage.folder import AS_RUN, JUNIT, RECORD, REPORT, RESULT, TRACE
from hil.storage.result_file import read_json, stored_result
from hil.workflows.campaign.box import box_axes
from hil.workflows.campaign.cases import SCHEDULE, Schedule, cases
from hil.workflows.campaign.folder import parse_schedule
from hil.workflows.campaign.summary import Summary, summarise
from hil.workflows.evidence import build
from hil.workflows.evidence.archive import Members, Rejected, check_size
from targets.device import Provenance

_RELATIVE, _ABSOLUTE = 1e-9, 1e-12
"""Room for the last digits, in which two computers' linear algebra may differ."""
_BANNER = re.compile(rb'<div class="verdict (\w+)">\s*<strong>(\w+)</strong>')


@dataclass(frozen=True)
class Build:
    images: dict[str, str]
    tools: dict[str, str]


@dataclass(frozen=True)
class Audit:
    """Everything here was recomputed from the traces, or checked against them."""

    rig: Rig
    result: Result
    targets: tuple[Provenance, ...]
    build: Build
    facts: Facts | None = None
    """Of a single run that left a record."""
    campaign: tuple[Schedule, Summary] | None = None


def audit(members: Members) -> Audit:
    """Raises `Rejected`, naming each member that the traces do not support."""
    with reading(members, AS_RUN) as content:
        # No path in the rig file leads anywhere.
        rig = build_rig(Origin(AS_RUN, Path(os.devnull), tomllib.loads(content.decode())))
    found = _audit_campaign(members, rig) if SCHEDULE in members else _audit_single(members, rig)
    check_banner(members, REPORT, found.result)
    with reading(members, JUNIT) as content:
        if found.result.passed == (b"<failure" in content or b"<error" in content):
            raise ValueError(f"does not show the verdict of the traces, {found.result.verdict}")
    return found


@contextmanager
def reading(members: Members, name: str) -> Iterator[bytes]:
    """Whatever goes wrong inside is blamed on this member."""
    if name not in members:
        raise Rejected(f"{name}: is missing")
    try:
        yield members[name]()
    except Rejected:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else f"cannot be used ({type(error).__name__}: {error})"
        raise Rejected(f"{name}: {cause.removeprefix(f'{name}: ')}") from error


def check_banner(members: Members, name: str, result: Result) -> None:
    with reading(members, name) as content:
        if _BANNER.findall(content) != [(result.verdict.encode(), result.verdict.upper().encode())]:
            raise ValueError(f"does not show the verdict of the traces, {result.verdict}")


def check_claims(name: str, claimed: dict[str, Any], found: dict[str, Any]) -> None:
    if problems := [f"{name}: {problem}" for problem in _differences("", claimed, found)]:
        raise Rejected(*problems)


def _audit_single(members: Members, rig: Rig) -> Audit:
    result, record = _rejudge(members, "", rig)
    if record is None:
        return Audit(rig, result, (), Build({}, {}))
    with reading(members, TRACE) as content:
        _check_trace(content, record)
    targets = (record.facts.target,)
    return Audit(rig, result, targets, _checked_build(members, targets), record.facts)


def _audit_campaign(members: Members, rig: Rig) -> Audit:
    with reading(members, SCHEDULE) as content:
        schedule = parse_schedule(content)
        pairs = (pair for point in schedule.points for pair in zip(schedule.axes, point.values, strict=True))
        if schedule.axes != box_axes(rig) or not all(axis.low <= value <= axis.high for axis, value in pairs):
            raise ValueError(f"its points are not in the box of {AS_RUN}")
        if len(set(schedule.points)) < len(schedule.points) or not (every := list(cases(rig, schedule))):
            raise ValueError("has no run, or one point twice")
    runs, targets = [], dict[Provenance, None]()
    for case in every:
        prefix = f"{case.folder}/"
        with reading(members, prefix + RESULT) as content:
            _, record = _rejudge(members, prefix, build_rig(rig.origin, case.overrides))
            claimed = read_json(content)
            given = {"settings": claimed["settings"], "seed": claimed["seed"], "target": claimed["target"]["name"]}
            if given != {"settings": case.overrides, "seed": case.point.seed, "target": case.target}:
                raise ValueError(f"is not the run that {SCHEDULE} puts there")
            runs.append((case, stored_result(claimed)))
        targets |= {record.facts.target: None} if record else {}
    folders = {case.folder for case in every}
    if extra := [name for name in members if name.endswith(f"/{RESULT}") and name.rpartition("/")[0] not in folders]:
        raise Rejected(*(f"{name}: is a run that the verdict leaves out" for name in extra))
    result, summary = summarise(rig, schedule, runs)
    with reading(members, RESULT) as content:
        claimed = read_json(content)
        check_claims(RESULT, _claims(claimed, "campaign"), _findings(result) | {"campaign": asdict(summary)})
    return Audit(rig, result, tuple(targets), _checked_build(members, tuple(targets)), None, (schedule, summary))


def _rejudge(members: Members, prefix: str, rig: Rig) -> tuple[Result, Record | None]:
    with reading(members, prefix + RESULT) as content:
        claimed = read_json(content)
        stored, name = stored_result(claimed), prefix + RECORD
        if name not in members and stored.verdict == "error":
            result = unmeasured(rig, "; ".join(stored.problems))
            check_claims(prefix + RESULT, _claims(claimed), _findings(result))
            return result, None
        with reading(members, name) as packed:
            check_size(zipfile.ZipFile(io.BytesIO(packed)))
            record = load_record(io.BytesIO(packed))
            _check_fit(rig, record)
            result = judge(rig, record)
        seen = {"uncertainty": result.uncertainty, "seed": record.facts.seed, "target": asdict(record.facts.target)}
        check_claims(prefix + RESULT, _claims(claimed, *seen), _findings(result) | seen)
    return result, record


def _check_fit(rig: Rig, record: Record) -> None:
    facts, lengths = record.facts, {len(column) for column in record.columns.values()}
    whole = facts.scenario_ticks == rig.ticks or facts.error or facts.failure
    if facts.sample_time_s != rig.sample_time or not whole or len(lengths) != 1 or min(lengths) < facts.scenario_ticks:
        raise ValueError(f"is no record of the scenario in {AS_RUN}")


def _check_trace(content: bytes, record: Record) -> None:
    header, *lines = content.decode().splitlines()
    if header.split(",") != list(trace := record.trace) or len(lines) != record.facts.scenario_ticks:
        raise ValueError(f"has other columns or ticks than {RECORD}")
    table = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2) if lines else np.zeros((0, len(trace)))
    for (name, column), written in zip(trace.items(), table.T, strict=True):
        # Times are written to twelve digits, and signals in full.
        if not np.allclose(written, column, rtol=1e-11 * (name == "time_s"), atol=0, equal_nan=True):
            raise ValueError(f"{name} differs from {RECORD}")


def _checked_build(members: Members, targets: tuple[Provenance, ...]) -> Build:
    with reading(members, build.FACTS) as content:
        built = TypeAdapter(Build).validate_python(read_json(content, build.FORMAT))
        for target in targets:
            if target.image_sha256 and target.image_sha256 not in built.images.values():
                raise ValueError(f"lacks the image that ran on {target.name}")
    for target in (target for target in targets if target.identity):
        with reading(members, build.LAW[0]) as header, reading(members, build.LAW[1]) as source:
            if hashlib.sha256(header + source).hexdigest()[:16] != target.identity:
                raise ValueError(f"is not the law whose identity was read from {target.name}")
    return built


def _claims(document: dict[str, Any], *more: str) -> dict[str, Any]:
    """The figures and verdicts. Notes are left out, since another release may word them differently."""
    keys = ("id", "text", "metric", "limit", "verdict", "value", "uncertainty")
    checks = [{key: check[key] for key in keys} for check in document["requirements"]]
    return {key: document[key] for key in ("verdict", "metrics", *more)} | {"requirements": checks}


def _findings(result: Result) -> dict[str, Any]:
    checks = [asdict(check) for check in result.requirements]
    return {"verdict": result.verdict, "requirements": checks, "metrics": result.metrics}


def _differences(path: str, claimed: Any, found: Any) -> Iterator[str]:
    """All that is claimed must be found. A later release may find more."""
    found = None if isinstance(found, float) and not math.isfinite(found) else found
    if isinstance(claimed, dict) and isinstance(found, dict):
        for key, value in claimed.items():
            yield from _differences(f"{path}.{key}".removeprefix("."), value, found.get(key))
    elif isinstance(claimed, list) and isinstance(found, list):
        if len(claimed) != len(found):
            yield f"{path} has {len(claimed)} entries, and should have {len(found)}"
        for position, (one, other) in enumerate(zip(claimed, found, strict=False)):
            label = other.get("id", position) if isinstance(other, dict) else position
            yield from _differences(f"{path}.{label}", one, other)
    elif claimed != found and not (
        all(isinstance(value, int | float) for value in (claimed, found))
        and math.isclose(claimed, found, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
        and not (isinstance(claimed, int) and isinstance(found, int))
    ):
        yield f"{path} is given as {claimed!r:.80}, and the traces give {found!r:.80}"
