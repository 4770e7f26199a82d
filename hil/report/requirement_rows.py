"""A judged requirement as a row of a page: plain words, units, and how close it came."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hil.core.result import VIOLATIONS, Check
from hil.report.charts import PageItem
from hil.report.values import quantity_text, value_text
from hil.report.wording import metric_term


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What a case's record adds to a judged requirement. None of it bears on the verdict."""

    words: str
    limit: str
    measured: str
    closeness: str = ""
    """How much there was to spare, or by how much the limit was missed."""
    items: Sequence[PageItem] = ()
    """Plots of the moment that decided it, with the limit drawn."""


@dataclass(frozen=True)
class RequirementRow:
    """One requirement on a page."""

    check: Check
    explanation: Explanation
    anchor: str
    summary: str
    """A sentence for the banner, or nothing if the check's own words are to be used."""


def requirement_row(check: Check, explanation: Explanation | None, anchor: str) -> RequirementRow:
    """Make a row. With no explanation it says what the check alone can tell."""
    if explanation is None:
        return RequirementRow(check, _bare(check), anchor, summary="")
    if check.metric == VIOLATIONS:
        # The note says how it fared.
        sentences = [f"{explanation.words}, {explanation.limit}"]
    else:
        sentences = [f"{explanation.words}: {explanation.measured}, and must be {explanation.limit}"]
    if check.note:
        sentences.append(check.note[0].upper() + check.note[1:])
    return RequirementRow(check, explanation, anchor, ". ".join(sentences) + ".")


def _bare(check: Check) -> Explanation:
    if check.metric == VIOLATIONS:
        return Explanation(words="Times broken", limit=check.limit, measured=value_text(check.value))
    term = metric_term(check.metric)
    measured = quantity_text(check.value, term.unit, check.metric, check.uncertainty)
    if not term.unit:
        measured = value_text(check.value, check.metric, check.uncertainty)
    return Explanation(words=term.words, limit=check.limit, measured=measured)
