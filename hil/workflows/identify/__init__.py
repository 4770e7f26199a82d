"""`hil identify`: from a log to a model, its uncertainty, and a rig file that tests firmware against both."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.core.report_items import ReportItem
    from hil.core.result import Result

RIG_FILE = "rig.toml"
PID_RIG_FILE = "rig-pid.toml"
LOOP_SHAPING_RIG_FILE = "rig-loop-shaping.toml"
RIG_FILES = (RIG_FILE, PID_RIG_FILE, LOOP_SHAPING_RIG_FILE)

FIT = "identify.fit_pct"
WHOLE_FIT = "identify.whole_fit_pct"

# By default a model must leave at most half of the error that a constant would.
MIN_FIT_PCT = 50.0


@dataclass(frozen=True)
class Findings:
    """What came of fitting a model to a log."""

    result: Result
    lead: tuple[str, ...]
    """The sentences with which the report opens."""
    report_items: tuple[ReportItem, ...] = ()
    rig: dict[str, Any] | None = None
    """The new rig file's tables. Only a model that passes gets one."""
    candidates: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The same rig with each controller that was tuned, by its file's name."""
