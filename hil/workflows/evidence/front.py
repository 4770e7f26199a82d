"""The front page of the evidence."""

from __future__ import annotations

from hil.analysis.margins import figures
from hil.analysis.metrics import device
from hil.core.report_items import Exhibit, Table
from hil.report.page import page
from hil.rigfile.base import duration_text
from hil.rigfile.rig import Requirement
from hil.storage.folder import AS_RUN, RECORD, REPORT
from hil.workflows.campaign.cases import SCHEDULE, cases
from hil.workflows.campaign.report import headline
from hil.workflows.evidence.audit import Audit
from targets.device import Provenance

SCOPE = "This is a record of tests. It claims no conformance to any safety standard, and replaces no test on the plant."


def nature(audit: Audit) -> list[str]:
    """What was simulated or emulated, and what may have been physical."""
    lines = [f"The plant was simulated ({audit.rig.plant.model}). No physical process, sensor or actuator took part."]
    for target in audit.targets:
        kind = "An outside device, physical or not" if target.physical else "Not physical hardware"
        lines.append(f"{kind}: {target.name}. {target.description}")
    return lines if audit.targets else [*lines, "No device answered, so nothing was measured."]


def front_page(audit: Audit, fingerprint: str, certified: str) -> str:
    rig, lead = audit.rig, [audit.rig.description]
    if audit.campaign:
        lead += [*headline(rig, *audit.campaign), "Each requirement shows its worst run."]
    sources = tuple((r.id, r.metric, *_source(audit, r)) for r in rig.require) if audit.targets else ()
    caption = "Verifying this evidence computes every figure again from these records."
    exhibits: list[Exhibit] = [
        Table("Where each measurement comes from", sources, ("Id", "Metric", "Record", "Part"), caption),
        *(Table(f"Target: {target.name}", _target_rows(target)) for target in audit.targets),
        Table("This record", (*_conditions(audit), ("Certified", certified), ("Signing key, SHA-256", fingerprint))),
        Table("Images, SHA-256", tuple(audit.build.images.items()), caption="Generated sources are in firmware/."),
        Table("Tools", tuple(audit.build.tools.items())),
    ]
    shown = [exhibit for exhibit in exhibits if isinstance(exhibit, Table) and exhibit.rows]
    return page(f"{rig.name}: test evidence", [*lead, *nature(audit), SCOPE], shown, audit.result)


def _source(audit: Audit, requirement: Requirement) -> tuple[str, str]:
    record, test = RECORD, audit.facts and audit.facts.probe and audit.facts.probe.multisine
    if audit.campaign:
        schedule, summary = audit.campaign
        worst = next(case for case in cases(audit.rig, schedule) if case.number == summary.worst_runs[requirement.id])
        record = f"{worst.folder}/{RECORD}"
    if requirement.metric in figures.NAMES:
        ticks = f", ticks {test.start:,} to {test.start + test.periods * test.period - 1:,}" if test else ""
        return record, f"the multisine{ticks}"
    if requirement.metric in device.NAMES and not requirement.window:
        return record, "the whole run"
    start, end = map(audit.rig.tick_at, requirement.window or (0.0, audit.rig.scenario.duration))
    return record, f"the scenario, ticks {start:,} to {end - 1:,}"


def _target_rows(target: Provenance) -> tuple[tuple[str, str], ...]:
    image = [("Image that ran, SHA-256", target.image_sha256)] if target.image_sha256 else []
    return (("Firmware identity, read from the device", target.identity or "none was read"), *image)


def _conditions(audit: Audit) -> list[tuple[str, str]]:
    rig, rows = audit.rig, [("Rig file, with every override", AS_RUN), ("Plots and all metrics", REPORT)]
    rows.append(("Scenario", f"{rig.ticks:,} ticks of {duration_text(rig.sample_time)}"))
    if run := audit.facts or (audit.campaign and audit.campaign[0]):
        rows.append(("Seed", f"{run.seed}" + f"; each run's own is in {SCHEDULE}" * bool(audit.campaign)))
        usual = "lockstep" + ", unless the device ran free" * bool(audit.campaign)
        rows.append(("Time", f"real time at speed {run.speed:g}" if run.speed else usual))
    return rows + ([("Started", audit.facts.started)] if audit.facts else [])
