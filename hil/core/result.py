"""The outcome of a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hil.core.errors import FAIL, NOT_DONE, PASS

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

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
        value = "not measured" if self.value is None else f"{self.value:.6g}"
        return f"{self.id}: {self.metric} is {value}, and must be {self.limit}" + (f" ({self.note})" * bool(self.note))


@dataclass(frozen=True)
class Result:
    verdict: Verdict
    requirements: tuple[Check, ...]
    metrics: dict[str, float | None]
    """None where a metric was not measured. Infinite for an error that never settles or an unbounded margin."""
    problems: tuple[str, ...] = ()
    """Why the verdict is not a pass."""
    notes: tuple[str, ...] = ()
    uncertainty: dict[str, float] = field(default_factory=dict)
    trace: dict[str, NDArray[np.float64]] = field(default_factory=dict, repr=False)
    """The columns of `trace.csv`."""
    report: Path | None = None

    @property
    def status(self) -> int:
        """The command's exit status."""
        return {"pass": PASS, "fail": FAIL, "error": NOT_DONE}[self.verdict]

    @property
    def problems_beyond_requirements(self) -> tuple[str, ...]:
        return tuple(problem for problem in self.problems if problem not in map(str, self.requirements))

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"
