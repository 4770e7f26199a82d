"""The margin metrics: the worst over the places at which loops were broken, and over the operating points."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.analysis.margins.measurement import MarginTest, Uncertain, multiloop_disk, robust_stability_peak
from hil.analysis.margins.sensitivity import Margins
from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.analysis.stability.findings import Stability
from hil.core.rig import Rig
from hil.core.signals import Loop

PREFIX = "margins."
DELAY = "margins.delay_s"
MULTILOOP_DISK = "margins.multiloop_disk"
ROBUST_STABILITY = "margins.robust_stability"

# For these figures the largest value is the worst. For the others it is the smallest.
_LARGER_IS_WORSE = ("peak_sensitivity", ROBUST_STABILITY)


def overall_names() -> list[str]:
    """List the margins that cover every loop."""
    return [*(PREFIX + figure for figure in Margins._fields), ROBUST_STABILITY, MULTILOOP_DISK]


def loop_names(loop: Loop) -> list[str]:
    """List the margins of one loop, which has none of its own unless it is named."""
    return [f"{PREFIX}{loop.name}.{figure}" for figure in Margins._fields] if loop.name else []


def metric_names(rig: Rig) -> list[str]:
    """List the margin metrics of a rig."""
    if not rig.actuators:
        return []
    return [*overall_names(), *(name for loop in rig.loops for name in loop_names(loop))]


def margin_metrics(rig: Rig, stability: Stability, outcomes: Sequence[MarginTest | str]) -> Measurements:
    """Gather the margins.

    Args:
        rig: For its loops.
        stability: It holds the operating points, and says which loops were open or at a limit.
        outcomes: For each operating point, its margin test or why it has none.
    """
    tests = [outcome for outcome in outcomes if isinstance(outcome, MarginTest)]
    not_closed = {loop: f"{loop.title} is open: {reason}" for loop, reason in stability.open_loops.items()}
    not_closed = stability.saturated_loops | not_closed
    if reason := _why_none(stability, outcomes):
        reason = reason if stability.instabilities else next(iter(not_closed.values()), reason)
        return dict.fromkeys(metric_names(rig), Measurement(untested=reason))

    if not_closed:
        measurements = dict.fromkeys(overall_names(), Measurement(untested=next(iter(not_closed.values()))))
    else:
        measurements = _overall_margins(stability, tests)
    for loop in rig.loops:
        places = {*rig.sensors_of(loop), loop.output or ""}
        is_measured = all(places.intersection(test.break_points) for test in tests)
        if loop in not_closed or not is_measured:
            reason = not_closed.get(loop, f"{loop.title} has no analogue sensor or actuator at which to break it")
            measurements |= dict.fromkeys(loop_names(loop), Measurement(untested=reason))
        elif loop.name:
            measurements |= _worst_margins(f"{PREFIX}{loop.name}.", tests, places)
    return measurements


def _why_none(stability: Stability, outcomes: Sequence[MarginTest | str]) -> str:
    if stability.instabilities:
        return "an unstable loop has no margins"
    if stability.doubts:
        return stability.doubts[0]
    if not outcomes:
        return "margins were not measured"
    return next((outcome for outcome in outcomes if isinstance(outcome, str)), "")


def _overall_margins(stability: Stability, tests: Sequence[MarginTest]) -> Measurements:
    measurements = _worst_margins(PREFIX, tests, {place for test in tests for place in test.break_points})
    measurements[MULTILOOP_DISK] = _worst(MULTILOOP_DISK, [multiloop_disk(test) for test in tests])
    peaks = [robust_stability_peak(point, test) for point, test in zip(stability.points, tests, strict=True)]
    if all(peaks):
        measurements[ROBUST_STABILITY] = _worst(ROBUST_STABILITY, [peak for peak in peaks if peak])
    else:
        reason = "it needs a linear design model, and a single loop through one sensor"
        measurements[ROBUST_STABILITY] = Measurement(untested=reason)
    return measurements


def _worst_margins(prefix: str, tests: Sequence[MarginTest], places: set[str]) -> Measurements:
    points = [point for test in tests for place, point in test.break_points.items() if place in places]
    measurements = {}
    for figure in Margins._fields:
        found = [Uncertain(getattr(point.margins, figure), getattr(point.uncertainty, figure)) for point in points]
        measurements[prefix + figure] = _worst(figure, found)
    return measurements


def _worst(figure: str, found: Sequence[Uncertain]) -> Measurement:
    """Take the worst value, with an uncertainty that also covers a runner-up which may in truth be worse."""
    sign = 1 if figure in _LARGER_IS_WORSE else -1
    worst = max(found, key=lambda one: sign * one.value)
    if math.isinf(worst.value):
        return Measurement(worst.value, max(one.uncertainty for one in found if one.value == worst.value))
    reaches = [one.uncertainty - abs(one.value - worst.value) for one in found if math.isfinite(one.value)]
    return Measurement(worst.value, max(reaches))
