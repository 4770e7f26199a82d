"""The front page of the evidence."""

from __future__ import annotations

from collections.abc import Sequence

from hil.analysis.metrics import cycles, device, margins
from hil.core.durations import duration_text, first_tick_at
from hil.core.record import DeviceFacts, Record, Stage
from hil.core.report_items import Table
from hil.core.result import Check
from hil.report.page import CaseSection, page
from hil.rigfile.schema.requirements import RequirementSection
from hil.rigfile.setup import CaseSetup
from hil.storage.folder import AS_RUN, RECORD, REPORT
from hil.workflows.campaign.report import headline
from hil.workflows.campaign.schedule import SCHEDULE
from hil.workflows.evidence.audit import Audit
from hil.workflows.stored_run import case_prefix, stated_requirements

SCOPE = "This is a record of tests. It claims no conformance to any safety standard, and replaces no test on the plant."

_Rows = list[tuple[str, str]]


def nature(audit: Audit) -> list[str]:
    """Say what was simulated or emulated, and what may have been physical."""
    models = ", ".join(dict.fromkeys(setup.schema.plant.model for setup in audit.rig_file.setups()))
    lines = [f"The plant was simulated ({models}). No physical process, sensor or actuator took part."]
    for target in audit.targets:
        kind = "An outside device, physical or not" if target.physical else "Not physical hardware"
        lines.append(f"{kind}: {target.name}. {target.description}")
    if not audit.targets:
        lines.append("No device answered, so nothing was measured.")
    return list(dict.fromkeys(lines))


def front_page(audit: Audit, fingerprint: str, certified: str, rules: str) -> str:
    """Write the page. A rig with `[cases]` gets a section for each.

    Args:
        audit: What the records give.
        fingerprint: The SHA-256 of the key that signs it.
        certified: The date and time, in ISO 8601.
        rules: A sentence that says by which rules it was judged.
    """
    schema = audit.rig_file.schema
    lead = [schema.description]
    if audit.campaign:
        lead += headline(audit.rig_file, audit.campaign.schedule, audit.campaign.summary)
        lead += ["Each requirement shows its worst run.", *audit.result.notes]
    lead += [*nature(audit), rules, SCOPE]

    sections = [_case_section(audit, setup) for setup in audit.rig_file.setups()]
    about = (
        ("Rig file, with every override", AS_RUN),
        ("Plots and all metrics", REPORT),
        ("Certified", certified),
        ("Signing key, SHA-256", fingerprint),
    )
    tables = [
        Table("This evidence", about),
        Table("Images, SHA-256", tuple(audit.build.images.items()), caption="Generated sources are in firmware/."),
        Table("Tools", tuple(audit.build.tools.items())),
    ]
    title = f"{schema.name}: test evidence"
    if schema.cases:
        return page(title, lead, _with_rows(tables), audit.result, sections)
    return page(title, lead, [*sections[0].items, *_with_rows(tables)], audit.result)


def _with_rows(tables: Sequence[Table]) -> list[Table]:
    return [table for table in tables if table.rows]


def _case_section(audit: Audit, setup: CaseSetup) -> CaseSection:
    result = audit.result.cases.get(setup.name, audit.result)
    devices = audit.devices[setup.name]
    sources = tuple(
        (check.id, check.metric, _record_name(audit, setup, check), _part(audit, setup, requirement, check.metric))
        for requirement, check in zip(stated_requirements(setup), result.requirements, strict=True)
    )
    tables = [
        Table(
            "Where each measurement comes from",
            sources if devices else (),
            header=("Id", "Metric", "Record", "Part"),
            caption="Verifying this evidence computes every figure again from these records.",
        ),
        *map(_target_table, devices),
        Table("How it was run", tuple(_conditions(audit, setup))),
    ]
    return CaseSection(setup.name, [setup.section.description], _with_rows(tables), result)


def _record_name(audit: Audit, setup: CaseSetup, check: Check) -> str:
    prefix = case_prefix(setup.name, audit.rig_file.case_names)
    if not audit.campaign:
        return prefix + RECORD
    worst = audit.campaign.runs[audit.campaign.summary.worst_runs[prefix + check.id] - 1]
    return f"{worst.folder}/{prefix}{RECORD}"


def _record(audit: Audit, setup: CaseSetup) -> Record | None:
    return audit.cases[setup.name].record if audit.cases else None


def _part(audit: Audit, setup: CaseSetup, requirement: RequirementSection, metric: str) -> str:
    """Which ticks of a record a requirement is judged on."""
    if metric.startswith(margins.PREFIX):
        record = _record(audit, setup)
        multisines = [segment for segment in record.segments if segment.stage is Stage.MULTISINE] if record else []
        if not multisines:
            return "the margin test, after the scenario"
        return f"the margin test, ticks {multisines[0].start:,} to {multisines[-1].stop - 1:,}"
    if metric.startswith(cycles.PREFIX) or (metric in device.NAMES and not requirement.window):
        return "the whole record"
    start_s, end_s = requirement.window or (0.0, setup.duration_s)
    start = first_tick_at(start_s, setup.schema.sample_time)
    stop = first_tick_at(end_s, setup.schema.sample_time)
    return f"the scenario, ticks {start:,} to {stop - 1:,}"


def _target_table(target: DeviceFacts) -> Table:
    rows = [("Firmware identity, read from the device", target.identity or "none was read")]
    if target.image_sha256:
        rows.append(("Image that ran, SHA-256", target.image_sha256))
    return Table(f"Target: {target.name}", tuple(rows))


def _conditions(audit: Audit, setup: CaseSetup) -> _Rows:
    sample_time_s = setup.schema.sample_time
    rows = [("Scenario", f"{first_tick_at(setup.duration_s, sample_time_s):,} ticks of {duration_text(sample_time_s)}")]
    if audit.campaign:
        schedule = audit.campaign.schedule
        rows.append(("Seed", f"{schedule.seed}; each run's own is in {SCHEDULE}"))
        rows.append(("Time", _time_text(schedule.speed, "lockstep, unless the device ran free")))
    elif record := _record(audit, setup):
        rows.append(("Seed", str(record.seed)))
        rows.append(("Time", _time_text(record.speed, "lockstep")))
        rows.append(("Started", record.started))
    return rows


def _time_text(speed: float | None, otherwise: str) -> str:
    return f"real time at speed {speed:g}" if speed else otherwise
