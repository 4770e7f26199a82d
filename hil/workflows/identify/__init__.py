"""`hil identify`: from a log to a model, its uncertainty, and a rig file that tests firmware against both."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.core.report_items import Exhibit
    from hil.core.result import Result

RIG_FILE = "rig.toml"
FIT = "identify.fit_pct"
MIN_FIT_PCT = 50.0


@dataclass(frozen=True)
class Findings:
    result: Result
    lead: tuple[str, ...]
    exhibits: tuple[Exhibit, ...] = ()
    rig: dict[str, Any] | None = None
    """The rig file's document. Only a model that passes gets one."""
