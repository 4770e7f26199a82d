"""Explaining a limit on a metric."""

from __future__ import annotations

import math

from hil.analysis.examination import Examination
from hil.core.requirements import MetricLimit
from hil.core.result import Check
from hil.report.charts import PageItem
from hil.report.explain.metric_moments import metric_moment
from hil.report.explain.moment import closeness_text, window_text
from hil.report.frequency import margin_limit_charts
from hil.report.requirement_rows import Explanation
from hil.report.values import quantity_text, with_unit
from hil.report.wording import metric_term


def explain_limit(examination: Examination, limit: MetricLimit, check: Check) -> Explanation:
    """Explain one limit. One that was not measured has no plot."""
    term = metric_term(limit.metric, examination.rig)
    return Explanation(
        words=term.words,
        limit=limit_text(limit, term.unit),
        measured=quantity_text(check.value, term.unit, limit.metric, check.uncertainty),
        closeness=_closeness(limit, check, term.unit),
        items=_items(examination, limit, check),
    )


def limit_text(limit: MetricLimit, unit: str) -> str:
    """Write the limits with their unit, as in "at least 6 dB and below 20 dB"."""
    bounds = {"at least": limit.min, "above": limit.above, "at most": limit.max, "below": limit.below}
    parts = [
        f"{words} {quantity_text(bound, unit) if unit == 's' else with_unit(f'{bound:g}', unit)}"
        for words, bound in bounds.items()
        if bound is not None
    ]
    return " and ".join(parts) + window_text(limit)


def _closeness(limit: MetricLimit, check: Check, unit: str) -> str:
    if check.value is None or math.isinf(check.value):
        return ""
    headrooms = [(check.value - bound, bound) for bound in (limit.min, limit.above) if bound is not None]
    headrooms += [(bound - check.value, bound) for bound in (limit.max, limit.below) if bound is not None]
    headroom, bound = min(headrooms)
    if check.verdict == "error":
        return "too close to call" if abs(headroom) <= (check.uncertainty or 0) else ""
    if check.verdict == "fail" and headroom > 0:
        # It failed for the reason in its note, and not by its value.
        return ""
    if not (headroom or bound) and check.verdict == "pass":
        # A count of none, where none is allowed, was no near miss.
        return ""
    text = closeness_text(headroom, unit)
    # A percentage of a percentage would be misread.
    if headroom and bound and unit != "%":
        text += f" ({float(f'{100 * abs(headroom / bound):.2g}'):g}%)"
    return text


def _items(examination: Examination, limit: MetricLimit, check: Check) -> list[PageItem]:
    if check.value is None or not examination.is_scenario_whole:
        return []
    if limit.metric.startswith("margins."):
        return [*margin_limit_charts(examination, limit)]
    window = examination.case.window_ticks(limit)
    moment = metric_moment(examination, limit, check.value)
    return [moment.trends(examination.record, window)] if moment else []
