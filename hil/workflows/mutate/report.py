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
from hil.workflows.mutate.trial import Baseline, Finding

_OUTCOMES = (
    "Caught: the run failed. Missed: it passed, though its behaviour changed materially. Slight: it passed, and "
    "the change is too small to matter. Dormant: nothing changed, so this rig does not test for that defect."
)


def conclude(baseline: Baseline, found: Sequence[Finding]) -> Result:
    """A pass if no material mutant passed. Mutants prove nothing unless the sound firmware passes."""
    if not baseline.result.passed:
        lead = "the sound firmware does not pass, so no mutant was tried"
        return Result(baseline.result.verdict, (), {}, (lead, *baseline.result.problems))
    counts = Counter(finding.outcome for finding in found)
    problems = tuple(f"{f.name}: {f.outcome}: {f.reason}" for f in found if f.outcome in ("missed", "no verdict"))
    if not problems and not counts["caught"]:
        problems = ("no mutant was caught: the scenario does not exercise the law",)
    verdict: Verdict = "fail" if counts["missed"] else "error" if problems else "pass"
    notes = ["Mutants: " + ", ".join(f"{count} {outcome}" for outcome, count in counts.items()) + "."]
    if baseline.left_out:
        notes.append(f"Left out, as they are not on the loop's behaviour: {', '.join(baseline.left_out)}.")
    return Result(verdict, (), {}, problems, tuple(notes))


def findings_table(found: Sequence[Finding]) -> Table:
    def why(finding: Finding) -> str:
        unstable = ["instability"] * finding.reason.startswith("the loop is unstable")
        return ", ".join([*finding.caught_by, *unstable]) or finding.reason

    rows = tuple((finding.name, finding.defect, finding.outcome, why(finding)) for finding in found)
    return Table("Mutants", rows, ("Mutant", "Defect", "Outcome", "Caught by, or why not"), _OUTCOMES)


def write_report(folder: Path, baseline: Baseline, found: Sequence[Finding], result: Result) -> Path:
    rig, target = baseline.plan.rig, baseline.record.facts.target
    catches = tuple((r.id, ", ".join(f.name for f in found if r.id in f.caught_by) or "none") for r in rig.require)
    exhibits = [findings_table(found), Table("What each requirement catches", catches)] if found else []
    lead = ["This verdict is on the requirements: whether they catch broken firmware.", f"Tested: {target.description}"]
    (folder / REPORT).write_text(page(f"{rig.name}: mutants", lead, exhibits, result), "utf-8")
    details = {"rig": rig.name, "seed": baseline.plan.seed, "mutants": [asdict(finding) for finding in found]}
    write_verdict(folder, rig.name, result, details)
    return folder / REPORT
