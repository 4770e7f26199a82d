"""The amplitude and the period of a lasting oscillation of each loop's process value."""

from __future__ import annotations

from hil.analysis.metrics.measurement import Measurement, Measurements
from hil.analysis.stability.findings import CYCLE_AMPLITUDE, Stability
from hil.core.rig import Rig
from hil.core.signals import Loop

PREFIX = "stability."
CYCLE_PERIOD = "cycle_period_s"


def metric_names(rig: Rig) -> list[str]:
    """List the stability metrics of a rig."""
    prefixes = [PREFIX, *(f"{PREFIX}{loop.name}." for loop in rig.loops if loop.name)] if rig.loops else []
    return [prefix + figure for prefix in prefixes for figure in (CYCLE_AMPLITUDE, CYCLE_PERIOD)]


def cycle_metrics(rig: Rig, stability: Stability) -> Measurements:
    """Measure each loop's cycle. Without a loop's name, a metric is that of the loop that swings furthest."""
    cycles = {loop: _cycle(stability, loop) for loop in rig.loops}
    by_prefix = {f"{PREFIX}{loop.name}.": cycle for loop, cycle in cycles.items() if loop.name}
    if cycles:
        amplitude, period = max(cycles.values(), key=lambda cycle: cycle[0].value or 0.0)
        untested = next((found.untested for found, _ in cycles.values() if found.untested), "")
        by_prefix[PREFIX] = Measurement(amplitude.value, untested=untested), period
    measurements: Measurements = {}
    for prefix, (amplitude, period) in by_prefix.items():
        measurements |= {prefix + CYCLE_AMPLITUDE: amplitude, prefix + CYCLE_PERIOD: period}
    return measurements


def _cycle(stability: Stability, loop: Loop) -> tuple[Measurement, Measurement]:
    oscillation = stability.largest_oscillation(loop.process_value)
    if oscillation is None:
        reason = _why_not_known_to_settle(stability, loop)
        return Measurement(0.0, untested=reason), Measurement(untested=reason or "the loop settles, so it has no cycle")
    untested = "the oscillation was still growing" if oscillation.grows else next(iter(stability.doubts), "")
    return Measurement(oscillation.amplitude, untested=untested), Measurement(oscillation.period_s)


def _why_not_known_to_settle(stability: Stability, loop: Loop) -> str:
    if reasons := [*stability.instabilities, *stability.doubts]:
        return reasons[0]
    if not stability.points:
        return "stability was not tested"
    return stability.open_loops.get(loop) or stability.saturated_loops.get(loop, "")
