"""Whether the records of a run or a campaign support all that its other files say."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace

from pydantic import TypeAdapter

from firmware.kernel.identity import digest
from hil.core.record import DeviceFacts
from hil.core.result import Result
from hil.rigfile.document import Document
from hil.rigfile.load import RigFile
from hil.storage.folder import AS_RUN, JUNIT, RECORD, REPORT, RESULT
from hil.storage.result_file import read_json
from hil.workflows.campaign.box import box_axes
from hil.workflows.campaign.report import RUN_TABLE, run_table
from hil.workflows.campaign.schedule import SCHEDULE, Run, Schedule, parse_schedule, scheduled_runs
from hil.workflows.campaign.summary import JudgedRun, Summary, summarise
from hil.workflows.evidence import build
from hil.workflows.evidence.archive import Members, Rejected
from hil.workflows.evidence.claims import check_banner, check_result, reading
from hil.workflows.evidence.run_audit import AuditedCase, AuditedRun, audit_run, read_rig_file
from hil.workflows.stored_run import case_prefix, stored_run


@dataclass(frozen=True)
class BuildFacts:
    """What `build.json` holds."""

    images: dict[str, str]
    """The SHA-256 of each image, by its path."""
    tools: dict[str, str]
    """The version of each."""


@dataclass(frozen=True)
class AuditedCampaign:
    """What only a campaign has."""

    schedule: Schedule
    summary: Summary
    runs: list[Run]


@dataclass(frozen=True, kw_only=True)
class Audit:
    """A run or a campaign. Everything here was computed from the records, or checked against them."""

    rig_file: RigFile
    result: Result
    devices: Mapping[str, tuple[DeviceFacts, ...]]
    """For each case, the devices that it ran on."""
    build: BuildFacts
    cases: Mapping[str, AuditedCase]
    """Of a single run. A campaign has none."""
    campaign: AuditedCampaign | None = None

    @property
    def targets(self) -> list[DeviceFacts]:
        """Each distinct device that answered."""
        return list(dict.fromkeys(device for of_case in self.devices.values() for device in of_case))


def audit(members: Members) -> Audit:
    """Judge a run or a campaign again. Raise `Rejected`, naming the members that the records do not support."""
    found = _audit_campaign(members) if SCHEDULE in members else _audit_single_run(members)
    verdict = found.result.verdict
    check_banner(members, REPORT, verdict)
    with reading(members, JUNIT) as content:
        shows_pass = b"<failure" not in content and b"<error" not in content
        if shows_pass != found.result.passed:
            raise ValueError(f"does not show the verdict of the traces, {verdict}")
    return found


def _audit_single_run(members: Members) -> Audit:
    run = audit_run(members)
    _check_none_left_out(members, [RESULT, *(case.record_name for case in run.cases.values())])
    devices = {name: (case.record.device,) if case.record else () for name, case in run.cases.items()}
    return Audit(
        rig_file=run.rig_file,
        result=run.result,
        devices=devices,
        build=_checked_builds(members, devices),
        cases=run.cases,
    )


def _audit_campaign(members: Members) -> Audit:
    with reading(members, RESULT) as content:
        document = read_json(content)
    rig_file, sha256 = read_rig_file(members, "", document)
    with reading(members, SCHEDULE) as content:
        schedule = parse_schedule(content)
        _check_schedule(schedule, rig_file, sha256)
        runs = scheduled_runs(rig_file, schedule)

    judged = []
    audited_names = [RESULT]
    seen: dict[str, dict[DeviceFacts, None]] = {name: {} for name in rig_file.case_names}
    for run in runs:
        audited = audit_run(members, f"{run.folder}/", has_traces=False)
        with reading(members, f"{run.folder}/{RESULT}"):
            _check_is_scheduled(audited, run, rig_file)
            stored = stored_run(audited.document, rig_file.case_names)
            judged.append(JudgedRun(run, _reworded(stored, audited.result)))
        audited_names.append(f"{run.folder}/{RESULT}")
        for name, case in audited.cases.items():
            audited_names.append(case.record_name)
            if case.record:
                seen[name][case.record.device] = None
    _check_none_left_out(members, audited_names)

    with reading(members, RESULT):
        result, summary = summarise(rig_file, schedule, judged)
        details = {"rig": rig_file.schema.name, "seed": schedule.seed, "campaign": asdict(summary)}
        if result.cases:
            details["cases"] = {name: {"verdict": case.verdict} for name, case in result.cases.items()}
        check_result(RESULT, document, result, details)
    with reading(members, RUN_TABLE) as content:
        if content != run_table(schedule, judged, summary):
            raise ValueError("differs from the results of the runs")
    devices = {name: tuple(of_case) for name, of_case in seen.items()}
    return Audit(
        rig_file=rig_file,
        result=result,
        devices=devices,
        build=_checked_builds(members, devices),
        cases={},
        campaign=AuditedCampaign(schedule, summary, runs),
    )


def _reworded(stored: Result, found: Result) -> Result:
    """Join a run's stored figures, which the campaign summed up to the last digit, to the words its records give."""
    pairs = zip(stored.requirements, found.requirements, strict=True)
    return replace(
        stored,
        requirements=tuple(replace(check, note=again.note) for check, again in pairs),
        problems=found.problems,
        cases={name: _reworded(case, found.cases[name]) for name, case in stored.cases.items()},
    )


def _check_schedule(schedule: Schedule, rig_file: RigFile, rig_sha256: str) -> None:
    if schedule.rig_sha256 != rig_sha256:
        raise ValueError(f"was made for another rig file. {AS_RUN} was edited after the run, or replaced")
    pairs = (pair for point in schedule.points for pair in zip(schedule.axes, point.values, strict=True))
    if schedule.axes != box_axes(rig_file) or not all(axis.low <= value <= axis.high for axis, value in pairs):
        raise ValueError(f"its points are not in the box of {AS_RUN}")
    if not (schedule.points and schedule.targets) or len(set(schedule.points)) < len(schedule.points):
        raise ValueError("has no run, or one point twice")


def _check_is_scheduled(audited: AuditedRun, run: Run, campaign_rig: RigFile) -> None:
    """Each of its cases has the run's seed and target, and its rig file is the campaign's with the run's keys."""
    document = audited.document
    cases = [document["cases"][name] if name else document for name in audited.cases]
    is_in_place = all(case["seed"] == run.point.seed and case["target"]["name"] == run.target for case in cases)
    if not is_in_place or document["settings"] != run.overrides:
        raise ValueError(f"is not the run that {SCHEDULE} puts there")
    if _canonical(audited.rig_file.document) != _canonical(campaign_rig.document.with_overrides(run.overrides)):
        raise ValueError(f"is a run of another rig file than the campaign's. One {AS_RUN} was edited after the run")


def _canonical(document: Document) -> str:
    """Text that is the same for the same tables, in any order, and with NaN among their values."""
    return json.dumps(document.tables, sort_keys=True, default=repr)


def _check_none_left_out(members: Members, audited_names: Iterable[str]) -> None:
    audited = set(audited_names)
    left_out = [name for name in members if name.rpartition("/")[2] in (RESULT, RECORD) and name not in audited]
    if left_out:
        raise Rejected(*(f"{name}: is of a run or a case that the verdict leaves out" for name in left_out))


def _checked_builds(members: Members, devices: Mapping[str, tuple[DeviceFacts, ...]]) -> BuildFacts:
    """Read what each case was built from, and check that it is what its devices reported."""
    joined = BuildFacts({}, {})
    for name, of_case in devices.items():
        if of_case:
            place = case_prefix(name, list(devices))
            facts = _checked_build(members, place, of_case)
            joined.images.update({place + path: digest for path, digest in facts.images.items()})
            joined.tools.update(facts.tools)
    return joined


def _checked_build(members: Members, place: str, devices: tuple[DeviceFacts, ...]) -> BuildFacts:
    with reading(members, place + build.FACTS) as content:
        facts = TypeAdapter(BuildFacts).validate_python(read_json(content, build.FORMAT))
        for device in devices:
            if device.image_sha256 and device.image_sha256 not in facts.images.values():
                raise ValueError(f"lacks the image that ran on {device.name}")
    for device in devices:
        if device.identity:
            _check_identity(members, place, device.identity, device.name)
    return facts


def _check_identity(members: Members, place: str, identity: str, device: str) -> None:
    """Check that the stored kernel has the identity that a device reported, and that the C sources name it."""
    first_release = b"".join(members[place + path]() for path in build.FIRST_RELEASE_SOURCES if place + path in members)
    if first_release and f"{digest(first_release):016x}" == identity:
        return
    complaint = f"is not the firmware whose identity was read from {device}"
    with reading(members, place + build.KERNEL) as kernel:
        if f"{digest(kernel):016x}" != identity:
            raise ValueError(complaint)
    for path in build.SOURCES:
        with reading(members, place + path) as source:
            if identity.encode() not in source:
                raise ValueError(complaint)
