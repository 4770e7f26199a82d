"""What an audit found, as plain values that are ready to print."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from hil.compat.v1.campaign.schedule import Schedule, fault_sets, run_folder
from hil.compat.v1.campaign.summary import Summary
from hil.compat.v1.durations import duration_text
from hil.compat.v1.members import RECORD, REPORT, RIG_FILE, SCHEDULE
from hil.compat.v1.metrics import device, margins
from hil.compat.v1.record import Facts, Multisine, Provenance
from hil.compat.v1.result import Result, Verdict
from hil.compat.v1.rig import Requirement, Rig

Rows = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Build:
    """The contents of `build.json`."""

    images: dict[str, str]
    tools: dict[str, str]


@dataclass(frozen=True)
class Findings:
    """A run or a campaign, as it was recomputed from the traces or checked against them."""

    rig_name: str
    description: str
    verdict: Verdict
    requirements: tuple[dict[str, Any], ...]
    """Each has an id, text, metric, limit, verdict, value, uncertainty and note."""
    metrics: dict[str, float | None]
    uncertainty: dict[str, float]
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    targets: tuple[dict[str, Any], ...]
    """What is known of each device that answered: the fields of `record.Provenance`."""
    images: dict[str, str]
    """Each image's SHA-256, by its path."""
    tools: dict[str, str]
    """Each tool's version, by its name."""
    nature: tuple[str, ...]
    """Sentences on what was simulated or emulated, and what may have been physical."""
    conditions: Rows
    """How the test was run: a label and a value in each row."""
    sources: Rows = ()
    """A row for each requirement: its id, its metric, its record, and the part of that record."""
    kind: Literal["run", "campaign"] = "run"
    runs: int = 1
    headline: tuple[str, ...] = ()
    """Sentences that sum up a campaign."""

    @property
    def index(self) -> dict[str, Any]:
        """What `evidence.json` must state."""
        return {"kind": self.kind, "rig": self.rig_name, "verdict": self.verdict, "targets": list(self.targets)}


def run_findings(rig: Rig, result: Result, facts: Facts | None, build: Build) -> Findings:
    """Describe a single run. One that never started has no facts."""
    if facts is None:
        return _common_findings(rig, result, [], build)
    common = _common_findings(rig, result, [facts.target], build)
    multisine = facts.probe.multisine if facts.probe else None
    conditions = (
        ("Seed", str(facts.seed)),
        ("Time", f"real time at speed {facts.speed:g}" if facts.speed else "lockstep"),
        ("Started", facts.started),
    )
    sources = tuple(_source(rig, requirement, RECORD, multisine) for requirement in rig.require)
    return replace(common, conditions=common.conditions + conditions, sources=sources)


def campaign_findings(
    rig: Rig, result: Result, schedule: Schedule, summary: Summary, targets: Sequence[Provenance], build: Build
) -> Findings:
    """Describe a campaign."""
    common = _common_findings(rig, result, targets, build)
    time = f"real time at speed {schedule.speed:g}" if schedule.speed else "lockstep, unless the device ran free"
    conditions = (("Seed", f"{schedule.seed}; each run's own is in {SCHEDULE}"), ("Time", time))
    sources = tuple(
        _source(rig, requirement, f"{run_folder(summary.worst_runs[requirement.id])}/{RECORD}", None)
        for requirement in rig.require
    )
    return replace(
        common,
        conditions=common.conditions + conditions,
        sources=sources if targets else (),
        kind="campaign",
        runs=summary.runs,
        headline=_headline(rig, schedule, summary),
    )


def _common_findings(rig: Rig, result: Result, targets: Sequence[Provenance], build: Build) -> Findings:
    return Findings(
        rig_name=rig.name,
        description=rig.description,
        verdict=result.verdict,
        requirements=tuple(asdict(check) for check in result.requirements),
        metrics=result.metrics,
        uncertainty=result.uncertainty,
        problems=result.problems,
        notes=result.notes,
        targets=tuple(asdict(target) for target in targets),
        images=build.images,
        tools=build.tools,
        nature=_nature(rig, targets),
        conditions=(
            ("Rig file, with every override", RIG_FILE),
            ("Plots and all metrics", REPORT),
            ("Scenario", f"{rig.ticks:,} ticks of {duration_text(rig.sample_time)}"),
        ),
    )


def _nature(rig: Rig, targets: Sequence[Provenance]) -> tuple[str, ...]:
    lines = [f"The plant was simulated ({rig.plant.model}). No physical process, sensor or actuator took part."]
    for target in targets:
        kind = "An outside device, physical or not" if target.physical else "Not physical hardware"
        lines.append(f"{kind}: {target.name}. {target.description}")
    if not targets:
        lines.append("No device answered, so nothing was measured.")
    return tuple(lines)


def _source(rig: Rig, requirement: Requirement, record_name: str, multisine: Multisine | None) -> tuple[str, ...]:
    if requirement.metric in margins.NAMES:
        part = "the multisine"
        if multisine:
            last_tick = multisine.start + multisine.periods * multisine.period - 1
            part += f", ticks {multisine.start:,} to {last_tick:,}"
    elif requirement.metric in device.NAMES and not requirement.window:
        part = "the whole run"
    else:
        window = rig.window_ticks(requirement)
        part = f"the scenario, ticks {window.start:,} to {window.stop - 1:,}"
    return requirement.id, requirement.metric, record_name, part


def _headline(rig: Rig, schedule: Schedule, summary: Summary) -> tuple[str, ...]:
    if schedule.axes:
        inside = summary.points - summary.corners
        where = f"Points: {summary.corners} of the box's {summary.corners_in_box} corners, and {inside} more inside it."
    else:
        where = "The rig has no [campaign.box], so only the seed varied. This says nothing of any other plant."
    # Rounded down, so that the bound is never overstated.
    bound_pct = math.floor(1000 * summary.pass_rate_lower) / 10
    return (
        f"{summary.passed} of {summary.runs} runs passed ({summary.pass_rate:.1%}); "
        f"{summary.failed} failed, and {summary.errors} erred.",
        f"{where} Each ran on {', '.join(schedule.targets)}, with: {'; '.join(fault_sets(rig))}.",
        f"{summary.points_passed} of {summary.points} points passed in every run. Taken as independent draws, they put "
        f"the pass rate at {bound_pct:g}% or more, with {summary.confidence:.0%} confidence.",
        "Each requirement shows its worst run.",
    )
