"""The outcome of a run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hil.core.errors import ExitStatus

if TYPE_CHECKING:
    from hil.core.arrays import FloatArray

# Plain strings, since users' programs compare them and print them.
Verdict = Literal["pass", "fail", "error"]

GRAVEST_FIRST: tuple[Verdict, ...] = ("fail", "error", "pass")

# In place of a metric's name, for a requirement over time: its value counts the times that it was broken.
VIOLATIONS = "violations"

_STATUSES = {"pass": ExitStatus.PASS, "fail": ExitStatus.FAIL, "error": ExitStatus.NOT_DONE}


def worst_verdict(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the gravest of some verdicts. With none, nothing was tested."""
    return min(verdicts, key=GRAVEST_FIRST.index, default="error")


@dataclass(frozen=True)
class Check:
    """One requirement, judged. Its verdict is "error" where it was not measured, or not well enough."""

    id: str
    text: str
    metric: str
    """The metric's name. For a requirement over time, what its value counts."""
    limit: str
    verdict: Verdict
    value: float | None = None
    uncertainty: float | None = None
    note: str = ""
    case: str = ""
    """Its case, where the run has several."""
    time_s: float | None = None
    """When a requirement over time was first broken."""

    @property
    def label(self) -> str:
        """Its id, after its case's name where the run has several."""
        return f"{self.case}/{self.id}" if self.case else self.id

    def __str__(self) -> str:
        value = "not measured" if self.value is None else f"{self.value:.6g}"
        note = f" ({self.note})" if self.note else ""
        if self.metric == VIOLATIONS:
            outcome = {"pass": "holds", "fail": "is broken", "error": "has no verdict"}[self.verdict]
            return f"{self.label}: `{self.limit}` {outcome}{note}"
        return f"{self.label}: {self.metric} is {value}, and must be {self.limit}{note}"


@dataclass(frozen=True)
class Result:
    """A verdict, with the requirements and metrics that it rests on."""

    verdict: Verdict
    requirements: tuple[Check, ...]
    metrics: dict[str, float | None]
    """None where a metric was not measured. Infinite for an error that never settles or an unbounded margin."""
    problems: tuple[str, ...] = ()
    """Why the verdict is not a pass."""
    notes: tuple[str, ...] = ()
    uncertainty: dict[str, float] = field(default_factory=dict)
    trace: dict[str, FloatArray] = field(default_factory=dict, repr=False)
    """The columns of `trace.csv`."""
    report: Path | None = None
    cases: dict[str, Result] = field(default_factory=dict, repr=False)
    """Each case's own result, where the run has several. Keys of the other fields are then `CASE/NAME`."""

    @property
    def status(self) -> int:
        """The command's exit status."""
        return int(_STATUSES[self.verdict])

    @property
    def problems_beyond_requirements(self) -> tuple[str, ...]:
        """The problems that are no broken requirement, such as an unstable loop."""
        of_requirements = {str(check) for check in self.requirements}
        return tuple(problem for problem in self.problems if problem not in of_requirements)

    @property
    def passed(self) -> bool:
        """Whether every requirement was measured and holds."""
        return self.verdict == "pass"
