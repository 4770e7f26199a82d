"""A whole mutation test, from a rig file to a verdict and its files."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from hil.core.progress import Progress
from hil.core.result import Result
from hil.rigfile.load import RigFile
from hil.workflows.mutate.report import conclude, write_report
from hil.workflows.mutate.trial import Finding, run_unmodified, try_mutants


def run_mutation_test(
    rig_file: RigFile, target: str, seed: int, folder: Path, progress: Progress
) -> tuple[Result, list[Finding]]:
    """Try every mutant, and write the results to a folder that has been claimed.

    Returns:
        The verdict on the rig's requirements, and what became of each mutant.
    """
    progress.say(f"Testing {rig_file.schema.name} on {target}: the unmodified firmware, then each mutant.")
    unmodified = run_unmodified(rig_file, target, seed)
    findings = []
    if unmodified.result.passed:
        for finding in try_mutants(unmodified):
            progress.say(f"{finding.name}: {finding.outcome}")
            findings.append(finding)
    result = conclude(unmodified, findings)
    return replace(result, report=write_report(folder, unmodified, findings, result)), findings
