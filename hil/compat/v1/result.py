"""A verdict with its requirements and metrics, and how `result.json` stores one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

from hil.compat.v1.rig import first_problem

Verdict = Literal["pass", "fail", "error"]


@dataclass(frozen=True)
class Check:
    """One requirement, judged. Its verdict is "error" where it was not measured, or not well enough."""

    id: str
    text: str
    metric: str
    limit: str
    verdict: Verdict
    value: float | None = None
    uncertainty: float | None = None
    note: str = ""

    def __str__(self) -> str:
        """Word it for the list of problems."""
        value = "not measured" if self.value is None else f"{self.value:.6g}"
        sentence = f"{self.id}: {self.metric} is {value}, and must be {self.limit}"
        return f"{sentence} ({self.note})" if self.note else sentence


@dataclass(frozen=True)
class Result:
    """The outcome of a run or a campaign."""

    verdict: Verdict
    requirements: tuple[Check, ...]
    metrics: dict[str, float | None]
    """None where a metric was not measured."""
    problems: tuple[str, ...]
    """Why the verdict is not a pass."""
    notes: tuple[str, ...] = ()
    uncertainty: dict[str, float] = field(default_factory=dict)


_RESULT = TypeAdapter(Result)


def stored_result(document: dict[str, Any]) -> Result:
    """Read a parsed `result.json`, leaving out its notes and uncertainties."""
    keys = ("verdict", "requirements", "metrics", "problems")
    try:
        stored = _RESULT.validate_python({key: document[key] for key in keys if key in document})
    except ValidationError as error:
        raise ValueError(first_problem(error)) from error
    return replace(stored, requirements=tuple(map(_with_infinity, stored.requirements)))


def _with_infinity(check: Check) -> Check:
    """Restore an infinite value, which JSON cannot hold: it is stored as a verdict with no value."""
    return replace(check, value=math.inf) if check.value is None and check.verdict != "error" else check
