"""One module a value of `controller.law` or `estimator.law`. Each has a `Settings`, a `LawSection`.

These modules tie a rig file to the algorithms in `firmware`, which know no rig and no plant.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from hil.rigfile.base import Section

if TYPE_CHECKING:
    import control

    from firmware.blocks.station import Station
    from hil.catalog.plants import Process
    from hil.core.record import Record
    from hil.core.report_items import Exhibit
    from hil.rigfile.rig import Rig

ESTIMATE = "_estimate"
"""The suffix of a device's output that is judged against the plant's output of that name."""


@dataclass(frozen=True)
class Law:
    """A finished design."""

    write: Callable[[Station], None]
    """Adds the law to a kernel. The controller is written first, so an estimator sees the actuator."""
    feedback: control.StateSpace | None = None
    """A linear controller's discrete K, where u = −K·y. For model figures only."""
    sensors: tuple[str, ...] = ()
    """What it must be sent, beyond the plant's usual sensors."""
    exhibits: Callable[[], list[Exhibit]] = list
    """For `hil design`, and for the end of a run's report."""


class LawSection(Section):
    role: ClassVar[Literal["controller", "estimator"]] = "controller"

    law: str

    def design(self, rig: Rig, process: Process) -> Law:
        raise NotImplementedError

    def metric_names(self) -> tuple[str, ...]:
        """The metrics that this law adds to the standard ones."""
        return ()

    def metrics(self, rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
        """Their values over some of the scenario's ticks: a pure function of the rig file and the record."""
        return {}

    def run_exhibits(self, rig: Rig, record: Record) -> list[Exhibit]:
        """For the report of a finished scenario."""
        return []
