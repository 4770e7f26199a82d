"""Whether the traces support the results."""

from __future__ import annotations

import hashlib
import re
import tomllib
from dataclasses import asdict
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from hil.compat.v1 import members as names
from hil.compat.v1.campaign.schedule import Run, read_schedule, scheduled_runs
from hil.compat.v1.campaign.summary import summarise
from hil.compat.v1.claims import check_claims, check_result
from hil.compat.v1.findings import Build, Findings, campaign_findings, run_findings
from hil.compat.v1.judge import judge, unmeasured
from hil.compat.v1.members import Members, Unsupported, read_json, reading
from hil.compat.v1.record import Provenance, Record, load_record
from hil.compat.v1.result import Result, stored_result
from hil.compat.v1.rig import Rig, read_rig

# `trace.csv` has times to twelve digits, and signals in full.
TIME_TOLERANCE = 1e-11
# A firmware's identity is this many hexadecimal digits of the SHA-256 of its header and its source.
IDENTITY_DIGITS = 16
_BANNER = re.compile(rb'<div class="verdict (\w+)">\s*<strong>(\w+)</strong>')


def audit(members: Members) -> Findings:
    """Judge a run or a campaign again, and check every result that its files state.

    Args:
        members: The files of an output folder, or of evidence, which adds an index and a front page.

    Raises:
        Unsupported: It names each member that the traces do not support.
    """
    with reading(members, names.RIG_FILE) as content:
        document = tomllib.loads(content.decode())
        rig = read_rig(document, {})
    findings = _audit_campaign(members, rig, document) if names.SCHEDULE in members else _audit_run(members, rig)
    _check_banner(members, names.REPORT, findings.verdict)
    with reading(members, names.JUNIT) as content:
        shows_pass = b"<failure" not in content and b"<error" not in content
        if shows_pass != (findings.verdict == "pass"):
            raise ValueError(f"does not show the verdict of the traces, {findings.verdict}")
    if names.INDEX in members:
        with reading(members, names.INDEX) as content:
            index = read_json(content)
            check_claims(names.INDEX, {key: index.get(key) for key in findings.index}, findings.index)
        _check_banner(members, names.FRONT_PAGE, findings.verdict)
    return findings


def _audit_run(members: Members, rig: Rig) -> Findings:
    result, record = _judge_again(members, "", rig)
    if record is None:
        return run_findings(rig, result, None, Build({}, {}))
    with reading(members, names.TRACE) as content:
        _check_trace(content, record)
    return run_findings(rig, result, record.facts, _checked_build(members, [record.facts.target]))


def _audit_campaign(members: Members, rig: Rig, document: dict[str, Any]) -> Findings:
    with reading(members, names.SCHEDULE) as content:
        schedule = read_schedule(content, rig)
        runs = scheduled_runs(rig, schedule)
    outcomes = []
    targets = []
    for run in runs:
        with reading(members, f"{run.folder}/{names.RESULT}") as content:
            _, record = _judge_again(members, f"{run.folder}/", read_rig(document, run.overrides))
            claimed = read_json(content)
            _check_is_scheduled(claimed, run)
            outcomes.append((run, stored_result(claimed)))
        if record and record.facts.target not in targets:
            targets.append(record.facts.target)
    scheduled = {f"{run.folder}/{names.RESULT}" for run in runs}
    left_out = [name for name in members if name.endswith(f"/{names.RESULT}") and name not in scheduled]
    if left_out:
        raise Unsupported(*(f"{name}: is a run that the verdict leaves out" for name in left_out))
    with reading(members, names.RESULT) as content:
        result, summary = summarise(rig, schedule, outcomes)
        check_result(names.RESULT, read_json(content), result, {"campaign": asdict(summary)})
    return campaign_findings(rig, result, schedule, summary, targets, _checked_build(members, targets))


def _judge_again(members: Members, prefix: str, rig: Rig) -> tuple[Result, Record | None]:
    """Judge the run whose files start with `prefix`, and check its result. One that never started has no record."""
    result_name = prefix + names.RESULT
    record_name = prefix + names.RECORD
    with reading(members, result_name) as content:
        claimed = read_json(content)
        stored = stored_result(claimed)
        if record_name not in members and stored.verdict == "error":
            result = unmeasured(rig, "; ".join(stored.problems))
            check_result(result_name, claimed, result, {})
            return result, None
        with reading(members, record_name) as packed:
            record = load_record(packed)
            _check_is_of_scenario(record, rig)
            result = judge(rig, record)
        details = {"uncertainty": result.uncertainty, "seed": record.facts.seed, "target": asdict(record.facts.target)}
        check_result(result_name, claimed, result, details)
    return result, record


def _check_is_scheduled(claimed: dict[str, Any], run: Run) -> None:
    given = {"settings": claimed["settings"], "seed": claimed["seed"], "target": claimed["target"]["name"]}
    if given != {"settings": run.overrides, "seed": run.point.seed, "target": run.target}:
        raise ValueError(f"is not the run that {names.SCHEDULE} puts there")


def _check_is_of_scenario(record: Record, rig: Rig) -> None:
    facts = record.facts
    lengths = {len(values) for values in record.columns.values()}
    columns_fit = len(lengths) == 1 and min(lengths) >= facts.scenario_ticks
    length_explained = facts.scenario_ticks == rig.ticks or facts.error or facts.failure
    if facts.sample_time_s != rig.sample_time or not length_explained or not columns_fit:
        raise ValueError(f"is no record of the scenario in {names.RIG_FILE}")


def _check_trace(content: bytes, record: Record) -> None:
    header, *lines = content.decode().splitlines()
    trace = record.trace
    if header.split(",") != list(trace) or len(lines) != record.facts.scenario_ticks:
        raise ValueError(f"has other columns or ticks than {names.RECORD}")
    table = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2) if lines else np.zeros((0, len(trace)))
    for (name, recorded), written in zip(trace.items(), table.T, strict=True):
        tolerance = TIME_TOLERANCE if name == "time_s" else 0.0
        if not np.allclose(written, recorded, rtol=tolerance, atol=0, equal_nan=True):
            raise ValueError(f"{name} differs from {names.RECORD}")


def _check_banner(members: Members, name: str, verdict: str) -> None:
    with reading(members, name) as content:
        if _BANNER.findall(content) != [(verdict.encode(), verdict.upper().encode())]:
            raise ValueError(f"does not show the verdict of the traces, {verdict}")


def _checked_build(members: Members, targets: list[Provenance]) -> Build:
    """Read what the run was built from, and check that it is what each device reported."""
    with reading(members, names.BUILD_FACTS) as content:
        build = TypeAdapter(Build).validate_python(read_json(content))
        for target in targets:
            if target.image_sha256 and target.image_sha256 not in build.images.values():
                raise ValueError(f"lacks the image that ran on {target.name}")
    for target in targets:
        if not target.identity:
            continue
        with reading(members, names.FIRMWARE_HEADER) as header, reading(members, names.FIRMWARE_SOURCE) as source:
            if hashlib.sha256(header + source).hexdigest()[:IDENTITY_DIGITS] != target.identity:
                raise ValueError(f"is not the firmware whose identity was read from {target.name}")
    return build
