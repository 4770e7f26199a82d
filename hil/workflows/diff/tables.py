"""Two runs' facts, settings, requirements and metrics, side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from hil.core.report_items import Table
from hil.report.values import value_text, verdict_text
from hil.report.wording import metric_term
from hil.workflows.diff.stored import StoredCheck, StoredRun

_ABSENT = "–"
_LONGEST_SETTING = 200


def overview(a: StoredRun, b: StoredRun) -> Table:
    """Say what each run tested, and how it ended."""
    rows = [("Folder", str(a.folder), str(b.folder)), ("Verdict", a.verdict, b.verdict)]
    rows += [(name, a.facts[name], b.facts[name]) for name in a.facts if a.facts[name] or b.facts[name]]
    return Table("The runs", tuple(rows), ("", "A", "B"))


def rig_changes(a: StoredRun, b: StoredRun) -> Table:
    """List the keys of the rig file that differ."""
    first = dict(_entries(a.settings))
    second = dict(_entries(b.settings))
    rows = tuple(
        (key, *(str(side.get(key, _ABSENT))[:_LONGEST_SETTING] for side in (first, second)))
        for key in first | second
        if first.get(key) != second.get(key)
    )
    return Table("Changes to the rig file", rows, ("Key", "A", "B"))


def requirements(a: StoredRun, b: StoredRun, *, only_changed: bool = False) -> Table:
    """List the requirements of either run. Those whose result changed come first."""
    changed: list[tuple[str, ...]] = []
    same: list[tuple[str, ...]] = []
    for key in {**a.requirements, **b.requirements}:
        checks = [run.requirements.get(key) for run in (a, b)]
        present = [check for check in checks if check]
        limits = " → ".join(dict.fromkeys(check.limit for check in present))
        subject = f"{metric_term(present[0].metric).words} " if "." in present[0].metric else ""
        verdicts = [verdict_text(check.verdict) if check else _ABSENT for check in checks]
        row = (label(key), subject + limits, *map(_measured, checks), " → ".join(dict.fromkeys(verdicts)))
        (same if verdicts[0] == verdicts[1] else changed).append(row)
    title = "Requirements whose result changed" if only_changed else "Requirements"
    return Table(title, tuple(changed if only_changed else changed + same), ("Id", "Requirement", "A", "B", "Result"))


def metrics(a: StoredRun, b: StoredRun) -> tuple[Table, Table]:
    """List the metrics that changed, and those that did not. One that has a value in neither run is left out."""
    changed = []
    same = []
    for key in {**a.metrics, **b.metrics}:
        first = a.metrics.get(key)
        second = b.metrics.get(key)
        texts = [_metric_text(run, key) for run in (a, b)]
        if first != second:
            spread = (a.uncertainty.get(key) or 0.0) + (b.uncertainty.get(key) or 0.0)
            changed.append((label(key), *texts, _change_text(first, second, spread)))
        elif first is not None:
            same.append((label(key), texts[0]))
    caption = "A metric with no value was not measured, or is infinite."
    return (
        Table("Metrics that changed", tuple(changed), ("Metric", "A", "B", "B − A"), caption),
        Table("Metrics that are the same", tuple(same)),
    )


def label(key: tuple[str, str]) -> str:
    """Write a name after that of its case, if it has one."""
    return "/".join(filter(None, key))


def _entries(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Go into each list of tables, so that one changed limit is one row."""
    for key, value in settings.items():
        if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
            for position, entry in enumerate(value):
                yield from ((f"{key}.{position}.{name}", item) for name, item in entry.items())
        else:
            yield key, value


def _measured(check: StoredCheck | None) -> str:
    if check is None:
        return _ABSENT
    # JSON has no infinity, so a requirement that has a verdict and no value was infinite.
    value = math.inf if check.value is None and check.verdict != "error" else check.value
    return value_text(value, check.metric, check.uncertainty)


def _metric_text(run: StoredRun, key: tuple[str, str]) -> str:
    value = run.metrics.get(key)
    return "no value" if value is None else value_text(value, key[1], run.uncertainty.get(key))


def _change_text(first: float | None, second: float | None, uncertainty: float) -> str:
    if first is None or second is None:
        return ""
    change = second - first
    text = f"{change:+.3g} ({100 * change / abs(first):+.3g}%)" if first else f"{change:+.3g}"
    return f"{text}, within the uncertainty" if abs(change) <= uncertainty else text
