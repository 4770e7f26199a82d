"""The verdict on a rig's requirements, and its files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from hil.core.report_items import Table
from hil.core.result import Result, Verdict
from hil.report.page import page
from hil.storage.folder import REPORT, write_verdict
from hil.workflows.mutate.trial import Finding, Outcome, UnmodifiedRun

_OUTCOMES_EXPLAINED = (
    "Caught: a case failed. Missed: every case passed, though the behaviour changed materially. Slight: they passed, "
    "and the change is too small to matter. Dormant: nothing changed, so this rig does not test for that defect."
)


def conclude(unmodified: UnmodifiedRun, findings: Sequence[Finding]) -> Result:
    """Pass the requirements if no material mutant passed them. That proves nothing unless the firmware itself does."""
    if not unmodified.result.passed:
        lead = "the unmodified firmware does not pass, so no mutant was tried"
        return Result(unmodified.result.verdict, (), {}, (lead, *unmodified.result.problems))
    counts = Counter(finding.outcome for finding in findings)
    problems = tuple(
        f"{finding.name}: {finding.outcome}: {finding.reason}"
        for finding in findings
        if finding.outcome in (Outcome.MISSED, Outcome.NO_VERDICT)
    )
    if not problems and not counts[Outcome.CAUGHT]:
        problems = ("no mutant was caught: the scenario does not exercise the firmware",)
    verdict: Verdict = "fail" if counts[Outcome.MISSED] else "error" if problems else "pass"

    notes = ["Mutants: " + ", ".join(f"{count} {outcome}" for outcome, count in counts.items()) + "."]
    if unmodified.left_out:
        notes.append(f"Left out, as they are not on the loop's behaviour: {', '.join(unmodified.left_out)}.")
    if unmodified.cases_left_out:
        notes.append(
            f"These cases have no other requirement, and were not run: {', '.join(unmodified.cases_left_out)}."
        )
    return Result(verdict, (), {}, problems, tuple(notes))


def findings_table(findings: Sequence[Finding]) -> Table:
    """List each mutant, with what caught it or why nothing did."""
    rows = tuple((finding.name, finding.defect, str(finding.outcome), _why(finding)) for finding in findings)
    return Table("Mutants", rows, ("Mutant", "Defect", "Outcome", "Caught by, or why not"), _OUTCOMES_EXPLAINED)


def write_report(folder: Path, unmodified: UnmodifiedRun, findings: Sequence[Finding], result: Result) -> Path:
    """Write the report, and last the verdict. Return the report's path."""
    first = unmodified.cases[0]
    name = first.plan.rig.name
    items = [findings_table(findings), _catches_table(unmodified, findings)] if findings else []
    lead = [
        "This verdict is on the requirements: whether they catch broken firmware.",
        f"Tested: {first.device_description}",
    ]
    (folder / REPORT).write_text(page(f"{name}: mutants", lead, items, result), "utf-8")
    details = {"rig": name, "seed": first.plan.seed, "mutants": [asdict(finding) for finding in findings]}
    write_verdict(folder, name, result, details)
    return folder / REPORT


def _why(finding: Finding) -> str:
    causes = [*finding.caught_by, "instability"] if finding.is_unstable else finding.caught_by
    return ", ".join(causes) or finding.reason


def _catches_table(unmodified: UnmodifiedRun, findings: Sequence[Finding]) -> Table:
    rows = []
    for check in unmodified.result.requirements:
        caught = [finding.name for finding in findings if check.label in finding.caught_by]
        rows.append((check.label, ", ".join(caught) or "none"))
    return Table("What each requirement catches", tuple(rows))
