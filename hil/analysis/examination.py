"""Everything that is worked out from one case's record, each thing once."""

from __future__ import annotations

from functools import cached_property

from hil.analysis.margins.measurement import MarginTest, best_margin_test
from hil.analysis.metrics import cycles, device, estimation, margins, signal, tracking
from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.analysis.stability.findings import Stability, assess_stability
from hil.analysis.stability.response_time import ResponseTime, response_times
from hil.core.case import Case
from hil.core.record import Record
from hil.core.rig import Rig
from hil.core.signals import Loop

# Metrics that begin so are of the whole run, and no window can apply to them.
WHOLE_RUN = (margins.PREFIX, cycles.PREFIX, "link.", "firmware.flash_bytes", "firmware.ram_bytes")


def metric_names(rig: Rig, case: Case | None = None) -> list[str]:
    """List the metrics that a case reports or, with no case, every one that a requirement may name."""
    return [
        *margins.metric_names(rig),
        *cycles.metric_names(rig),
        *tracking.metric_names(rig),
        *estimation.metric_names(rig),
        *(name for extra in rig.extra_metrics for name in extra.names),
        *device.NAMES,
        *signal.metric_names(signal.reported_signals(rig, case) if case else rig.signals),
    ]


class Examination:
    """The stability, the margins and the metrics of one case."""

    def __init__(self, rig: Rig, case: Case, record: Record) -> None:
        self.rig = rig
        self.case = case
        self.record = record
        self._by_window: dict[tuple[int, int], Measurements] = {}

    @property
    def is_scenario_whole(self) -> bool:
        """Whether the scenario ran to its end."""
        return self.record.scenario_ticks == self.case.ticks

    @cached_property
    def stability(self) -> Stability:
        """What the record shows of stability."""
        if self.record.abort_cause or self.record.fatal_failure:
            return Stability(doubts=["the run ended early"])
        return assess_stability(self.rig, self.case, self.record)

    @cached_property
    def margin_tests(self) -> list[MarginTest | str]:
        """For each operating point, its margin test or why it has none."""
        if self.stability.instabilities or self.stability.doubts or not self.case.requires(margins.PREFIX):
            return []
        return [best_margin_test(point) for point in self.stability.points]

    @cached_property
    def response_times(self) -> dict[Loop, ResponseTime]:
        """How long each closed loop takes to respond, at the levels with which the scenario ended."""
        is_stable = self.stability.points and not (self.stability.instabilities or self.stability.doubts)
        return response_times(self.stability.points[0]) if is_stable else {}

    @cached_property
    def measurements(self) -> Measurements:
        """Every metric that was measured. Those of the link and the firmware cover the tests after the scenario too."""
        found = self._scenario_metrics(None) | device.device_metrics(self.record, slice(None))
        found |= margins.margin_metrics(self.rig, self.stability, self.margin_tests)
        return found | cycles.cycle_metrics(self.rig, self.stability)

    def measurements_in(self, window: slice) -> Measurements:
        """Return the metrics that take a window, over that part of the scenario."""
        key = (window.start, window.stop)
        if key not in self._by_window:
            self._by_window[key] = self._scenario_metrics(window) | device.device_metrics(self.record, window)
        return self._by_window[key]

    def value(self, metric: str) -> float | None:
        """Return a metric's value, or the least that it can be, if either is known."""
        return self.measurements.get(metric, Measurement()).value

    def _scenario_metrics(self, window: slice | None) -> Measurements:
        if not self.is_scenario_whole:
            return {}
        ticks = window or self.record.scenario
        found = tracking.tracking_metrics(self.rig, self.case, self.record, ticks, self.response_times)
        found |= estimation.estimation_metrics(self.rig, self.record, window)
        found |= signal.signal_metrics(self.rig, self.case, self.record, ticks)
        for extra in self.rig.extra_metrics:
            found |= {name: Measurement(value) for name, value in extra.compute(self.record, ticks).items()}
        return found
