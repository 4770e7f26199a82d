"""How close each requirement came, and the moment that decided it. Nothing here bears on a verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hil.analysis.examination import Examination
from hil.core.report_items import Timeline, Trends
from hil.core.requirements import MetricLimit
from hil.core.result import Result
from hil.report.explain.limits import explain_limit
from hil.report.explain.over_time import explain_over_time
from hil.report.requirement_rows import Explanation


def explain_requirements(examination: Examination, result: Result, timeline: Timeline) -> dict[str, Explanation]:
    """Explain each requirement of a case, by its id."""
    explanations = {}
    for requirement, check in zip(examination.case.requirements, result.requirements, strict=True):
        with np.errstate(all="ignore"):
            if isinstance(requirement, MetricLimit):
                found = explain_limit(examination, requirement, check)
            else:
                found = explain_over_time(examination, requirement, check)
        items = [replace(item, timeline=timeline) if isinstance(item, Trends) else item for item in found.items]
        explanations[requirement.id] = replace(found, items=items)
    return explanations
