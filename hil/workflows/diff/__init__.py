"""`hil diff`: what changed between two stored runs. It reads their files, and judges nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hil.core.errors import InputError
from hil.core.report_items import ReportItem, Table, Trends
from hil.report.page import page
from hil.storage.folder import make_folder
from hil.workflows.diff import tables
from hil.workflows.diff.stored import read_run
from hil.workflows.diff.traces import compare_traces

_PAGE = "diff.html"
_NO_VERDICT = "This is a comparison and no verdict. To hold a run to an earlier trace, use a baseline requirement."


@dataclass(frozen=True)
class Comparison:
    """Two runs, side by side."""

    lead: Sequence[str]
    changes: Sequence[Table]
    """Only what differs, for the terminal."""
    items: Sequence[ReportItem]

    def write(self, folder: Path) -> Path:
        """Write its page into a folder, and return the page's path."""
        path = make_folder(folder) / _PAGE
        try:
            path.write_text(page("Two runs compared", self.lead, self.items), "utf-8")
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}. Give another --out") from error
        return path


def compare_runs(first: Path, second: Path) -> Comparison:
    """Compare the runs in two folders. Raise `InputError` if either holds none."""
    a = read_run(first)
    b = read_run(second)
    traces = compare_traces(a, b)
    changed_metrics, same_metrics = tables.metrics(a, b)
    settings = tables.rig_changes(a, b)
    requirements = tables.requirements(a, b)
    changed_verdicts = tables.requirements(a, b, only_changed=True)
    lead = [
        f"A is {first}: {a.verdict}. B is {second}: {b.verdict}.",
        f"Requirements whose result changed: {len(changed_verdicts.rows)} of {len(requirements.rows)}. "
        f"Metrics that changed: {len(changed_metrics.rows)} of {len(changed_metrics.rows) + len(same_metrics.rows)}. "
        f"Signals that differ: {len(traces.differences.rows)} of the {traces.compared} compared.",
        *traces.remarks,
        _NO_VERDICT,
    ]
    changes = [settings, changed_verdicts, changed_metrics, traces.differences]
    items: list[Table | Trends] = [
        tables.overview(a, b),
        settings,
        requirements,
        traces.differences,
        *traces.trends,
        changed_metrics,
        same_metrics,
    ]
    return Comparison(lead, [table for table in changes if table.rows], [item for item in items if item.rows])
