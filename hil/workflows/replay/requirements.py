"""Judging a rig's own requirements on a replay. One that a log cannot judge is not tested, and never a pass."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hil.analysis.checks import check, unjudged
from hil.analysis.examination import Examination, metric_names
from hil.analysis.metrics import device, estimation, signal
from hil.analysis.metrics.device import IMAGE_COSTS
from hil.core.expression import SignalValue
from hil.core.record import Record
from hil.core.requirements import Always, MetricLimit, Requirement, Response
from hil.core.result import Check
from hil.core.signals import Tap
from hil.storage.logs.log import carried
from hil.workflows.replay.playback import Playback

# A true value that the log lacks is tried this far below zero, and this far above.
_FAR = 1e6

_NEEDS_CLOSED_LOOP = ("margins.", "stability.", "tracking.")
_LACKS_TRUE_VALUE = "it needs a true value that the log lacks"


class ReplayExamination:
    """What a finished replay shows of a rig's metrics and requirements.

    An algorithm's own metrics may rest on any true value. They are worked out twice, with each value that the log
    lacks far too low and far too high, and one that changes was not measured.
    """

    def __init__(self, playback: Playback, record: Record) -> None:
        """Examine the record of a replay that ran to its end."""
        self._playback = playback
        rig = playback.plan.rig
        self._rig = rig
        # Signal metrics are worked out for the signals that the case's requirements name.
        case = replace(playback.plan.case, requirements=playback.open_loop.requirements)
        self._low = Examination(rig, case, _with_true_values(playback, record, unknown=-_FAR))
        self._high = Examination(rig, case, _with_true_values(playback, record, unknown=_FAR))
        self._own_metrics = {name for extra in rig.extra_metrics for name in extra.names}

    def metrics(self) -> dict[str, float | None]:
        """Return each metric that the log can tell."""
        metrics = {}
        for name in metric_names(self._rig, self._low.case):
            measurement = self._low.measurements.get(name)
            value = measurement.reported if measurement else None
            is_measured = value is not None and value == self._high.value(name)
            if not self._why_not_measured(name) and (is_measured or name in device.NAMES):
                metrics[name] = value
        return metrics

    def check(self, requirement: Requirement) -> Check:
        """Judge one requirement, or say why it was not tested."""
        if reason := self._why_not_tested(requirement):
            return unjudged(requirement, f"not tested: {reason}")
        found = check(self._low, requirement)
        if found.metric in self._own_metrics and found != check(self._high, requirement):
            return unjudged(requirement, f"not tested: {_LACKS_TRUE_VALUE}")
        return found

    def _why_not_tested(self, requirement: Requirement) -> str:
        case = self._playback.plan.case
        if case.window_ticks(requirement).stop > case.ticks:
            return "its window ends after the log"
        if isinstance(requirement, MetricLimit):
            return self._why_not_measured(requirement.metric)
        if isinstance(requirement, Always):
            return self._why_not_observed(requirement.condition.signals)
        if isinstance(requirement, Response):
            return self._why_not_observed(requirement.then.signals, triggers=requirement.when.signals)
        return "its baseline is of the rig's scenario, which the log replaces"

    def _why_not_measured(self, metric: str) -> str:
        if metric.startswith(_NEEDS_CLOSED_LOOP):
            return "it needs a closed loop"
        if metric in IMAGE_COSTS and self._playback.open_loop.absent_outputs:
            return "the estimator ran without the controllers"
        if metric in (*device.NAMES, *self._own_metrics, *estimation.metric_names(self._rig)):
            return ""
        if metric.startswith("signal."):
            is_of_the_firmware = metric in signal.metric_names(self._rig.device_outputs)
            return "" if is_of_the_firmware else "the firmware that ran does not write that signal"
        return _LACKS_TRUE_VALUE

    def _why_not_observed(self, values: tuple[SignalValue, ...], triggers: tuple[SignalValue, ...] = ()) -> str:
        playback = self._playback
        for value in (*triggers, *values):
            if value.signal in playback.open_loop.absent_outputs:
                return f"the estimator ran without the controller that writes {value.signal}"
            reference = playback.references.get(value.signal)
            is_logged = value.signal in playback.sent or (reference is not None and not np.isnan(reference).any())
            if not (is_logged or self._is_from_the_firmware(value)):
                return f"it needs {value.written} at every sample of the log"
        if not any(map(self._is_from_the_firmware, values)):
            return "it would judge only the log, and nothing that the firmware sends"
        return ""

    def _is_from_the_firmware(self, value: SignalValue) -> bool:
        return value.tap is Tap.ESTIMATED or value.signal in self._rig.device_outputs


def _with_true_values(playback: Playback, record: Record, unknown: float) -> Record:
    """Take the references as the true values. Between two of their samples, the estimate's error is taken to hold."""
    columns = dict(record.columns)
    for name in playback.plan.rig.plant_outputs:
        if name in playback.references:
            estimate = columns[name, Tap.ESTIMATED]
            reference = playback.references[name]
            columns[name, Tap.TRUE] = np.where(np.isnan(reference), estimate - carried(estimate - reference), reference)
        elif name not in playback.sent:
            columns[name, Tap.TRUE] = np.full(record.scenario_ticks, unknown)
    return replace(record, columns=columns)
