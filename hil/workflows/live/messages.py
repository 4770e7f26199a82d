"""What a run tells the process that serves its live view. They are pickled, on a pipe between the two."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from hil.core.arrays import FloatArray
from hil.core.case import Case, FaultKind
from hil.core.orders import Script
from hil.core.result import Check, Verdict
from hil.core.signals import Signal, Tap

Column = tuple[str, Tap]


@dataclass(frozen=True)
class Row:
    """One row of the trends."""

    label: str
    curves: tuple[tuple[str, Column, Literal["solid", "dashed", "dotted", "faint"]], ...]
    """The label, the column and the style of each."""
    least_span: float
    tick_labels: tuple[tuple[float, str], ...]


@dataclass(frozen=True)
class Controls:
    """What an engineer may change in a manual run."""

    signals: Mapping[str, Signal]
    """The test signals that something reads."""
    faults: Mapping[str, tuple[FaultKind, ...]]
    """By the sensor or the actuator that they can strike."""
    overrides: Mapping[str, Any]
    """The `set` of the case that the run started from, which a saved case needs too."""


@dataclass(frozen=True)
class CaseBegun:
    """A case is about to start."""

    title: str
    case: Case
    rows: tuple[Row, ...]
    columns: tuple[Column, ...]
    """What its `Ticks` hold."""
    wordings: tuple[str, ...]
    """Each requirement in plain words."""
    controls: Controls | None = None
    """Only a manual run has any."""


@dataclass(frozen=True)
class Ticks:
    """The ticks that have been run since the last such message."""

    values: FloatArray
    """A row for each column."""
    stage: str
    link_counts: Mapping[str, int | None]


@dataclass(frozen=True)
class CaseEnded:
    """A case has been judged."""

    verdict: Verdict
    checks: tuple[Check, ...]


@dataclass(frozen=True)
class RunEnded:
    """The run has written its result. A manual run has no verdict."""

    verdict: Verdict | None


# A string is a line that the terminal showed.
Message = CaseBegun | Ticks | CaseEnded | RunEnded | Script | str
