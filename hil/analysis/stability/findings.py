"""All that a record shows of stability, gathered for the verdict."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability import scenario
from hil.analysis.stability.behaviour import Assessment, Behaviour, Oscillation, allowed_amplitude
from hil.analysis.stability.bursts import bursts_in
from hil.analysis.stability.limits import LimitCause, has_left_limit, limit_cause, resting_flag_loops, suspects
from hil.analysis.stability.operating_point import OperatingPoint, operating_points
from hil.core.case import Case
from hil.core.durations import duration_text
from hil.core.record import Record, Segment, Stage
from hil.core.rig import Rig
from hil.core.signals import Loop, Tap

CYCLE_AMPLITUDE = "cycle_amplitude"


@dataclass
class Stability:
    """What is known of a case's stability. Each reason is a clause for a message."""

    points: list[OperatingPoint] = field(default_factory=list)
    instabilities: list[str] = field(default_factory=list)
    """Each fails the case, whatever its requirements."""
    doubts: list[str] = field(default_factory=list)
    """Why the tests could not decide."""
    open_loops: dict[Loop, str] = field(default_factory=dict)
    """The loops whose controller does not respond."""
    saturated_loops: dict[Loop, str] = field(default_factory=dict)
    """The loops that rest at a limit, where they cannot be tested."""
    reversed_loops: list[Loop] = field(default_factory=list)
    """The loops whose feedback is positive, though too weak to run away. Each fails the case."""
    oscillations: list[Oscillation] = field(default_factory=list)

    def largest_oscillation(self, signal: str) -> Oscillation | None:
        """Return a signal's largest lasting oscillation, if it has one."""
        found = [oscillation for oscillation in self.oscillations if oscillation.signal == signal]
        return max(found, key=lambda oscillation: oscillation.amplitude, default=None)


def assess_stability(rig: Rig, case: Case, record: Record) -> Stability:
    """Work out stability from the scenario, and from the tests after it where there were any."""
    stability = Stability()
    if not (rig.actuators and case.tests_stability):
        return stability
    stability.points = operating_points(rig, case, record)
    _examine_scenario(rig, case, record, stability)
    for point in stability.points:
        _examine_point(point, stability)
    _examine_bursts(rig, case, record, stability)
    if not stability.points and not record.speed:
        stability.doubts.append("the record holds no stability test")
    stability.instabilities += excessive_oscillations(rig, case, record, stability.oscillations)
    stability.instabilities = list(dict.fromkeys(stability.instabilities))
    return stability


def excessive_oscillations(rig: Rig, case: Case, record: Record, oscillations: list[Oscillation]) -> list[str]:
    """Describe the worst of the oscillations that no tolerance or requirement allows, if there is any."""
    left_to_requirements = {loop.process_value for loop in rig.loops if _limits_cycle(rig, case, loop)}
    for oscillation in sorted(oscillations, key=lambda found: found.signal in rig.actuators):
        name = oscillation.signal
        if name in rig.actuators:
            is_excessive = _is_unintended_swing(rig, record, oscillation, left_to_requirements)
            bound = ""
        elif name in left_to_requirements or (left_to_requirements and _only_follows(rig, name)):
            continue
        else:
            is_excessive = oscillation.amplitude > allowed_amplitude(rig.signals[name])
            bound = f", where signals.{name}.tolerance allows ±{allowed_amplitude(rig.signals[name]):.3g}"
        if is_excessive:
            since = "" if oscillation.start_s is None else f" after {duration_text(oscillation.start_s)}"
            size = f"by ±{oscillation.amplitude:.3g}{bound}"
            return [f"{name} oscillates{since} {size}, and the oscillation does not die away"]
    return []


def _limits_cycle(rig: Rig, case: Case, loop: Loop) -> bool:
    """Tell whether a requirement has an upper limit on a loop's cycle amplitude, which then decides."""
    names = (f"stability.{CYCLE_AMPLITUDE}", f"stability.{loop.name}.{CYCLE_AMPLITUDE}")
    return any(limit.metric in names and not limit.is_low_enough(np.inf) for limit in case.metric_limits)


def _only_follows(rig: Rig, name: str) -> bool:
    """Tell whether an output is no process value and states no tolerance, so that a permitted cycle may shake it."""
    return rig.signals[name].tolerance is None and all(loop.process_value != name for loop in rig.loops)


def _is_unintended_swing(rig: Rig, record: Record, oscillation: Oscillation, left_to_requirements: set[str]) -> bool:
    """Tell a modulating actuator that swings widely from one that is meant to switch.

    A slow plant can filter an unstable loop's oscillation to less than the default tolerance. Only a rig file that
    states a tolerance or a limit on the cycle accepts that.
    """
    name = oscillation.signal
    controlled = [loop.process_value for loop in rig.loops if name in rig.outputs_below(loop)]
    if any(rig.signals[output].tolerance or output in left_to_requirements for output in controlled):
        return False
    modulates = len(np.unique(record.columns[name, Tap.COMMANDED])) > SETTINGS.hunting_counts + 1
    return modulates and oscillation.amplitude > SETTINGS.slight_fraction * rig.signals[name].span


def _examine_scenario(rig: Rig, case: Case, record: Record, stability: Stability) -> None:
    intervals = scenario.intervals(case, record)
    for interval in intervals:
        if divergence := scenario.divergence_in(rig, record, interval):
            stability.instabilities.append(divergence)
        is_last = interval.ticks.stop == record.scenario_ticks
        if is_last and stability.points and not interval.has_fault:
            # The steady-state test goes on from here for longer, and without noise.
            continue
        found = scenario.oscillations_in(rig, case, record, interval)
        stability.oscillations += found
        for oscillation in found:
            if oscillation.grows and oscillation.signal in rig.plant_outputs:
                since = duration_text(oscillation.start_s or 0.0)
                stability.instabilities.append(f"{oscillation.signal} oscillates after {since}, ever further")
                break
    for loop in rig.loops:
        if reason := scenario.ignored_error(rig, record, loop, record.scenario):
            stability.open_loops[loop] = reason
    if intervals and not stability.points:
        _examine_scenario_end(rig, record, intervals[-1], stability)


def _examine_bursts(rig: Rig, case: Case, record: Record, stability: Stability) -> None:
    for interval in scenario.intervals(case, record):
        for burst in bursts_in(rig, case, record, interval):
            known = stability.largest_oscillation(burst.signal)
            if known is None or burst.amplitude > SETTINGS.burst_excess * known.amplitude:
                stability.oscillations.append(burst)


def _examine_scenario_end(rig: Rig, record: Record, last: scenario.Interval, stability: Stability) -> None:
    """In real time with no margin required, the scenario's end is all that shows how the loops were left."""
    if last.has_fault:
        return
    if escape := scenario.escape_at_end(rig, record, last):
        stability.instabilities.append(escape)
    for loop in rig.loops:
        reason = scenario.ignored_error(rig, record, loop, last.ticks) or scenario.driven_away(rig, record, loop, last)
        if reason:
            stability.open_loops.setdefault(loop, reason)


def _examine_point(point: OperatingPoint, stability: Stability) -> None:
    for segment, assessment in point.assessments.items():
        if segment.stage is not Stage.RELIEF:
            stability.oscillations += assessment.oscillations
        if not _note_behaviour(point, segment, assessment, stability):
            return
    _examine_limits(point, stability)
    _examine_return(point, stability)
    for loop in point.rig.loops:
        if loop in stability.open_loops or loop in stability.saturated_loops:
            continue
        sensors = [name for name in point.rig.sensors_of(loop) if name in point.sensors_at_limit]
        if blocked := point.blocked_outputs(loop):
            reason = f"{blocked[0]} rests at its limit. End the scenario at a set point within its reach"
            stability.saturated_loops[loop] = reason
            if point.is_drifting:
                stability.instabilities.append(f"{loop.process_value} runs away, with {blocked[0]} at its limit")
        elif sensors and not point.is_drifting:
            stability.saturated_loops[loop] = f"{sensors[0]} rests at the end of its sensor's range"
        elif reason := _why_open(point, loop):
            stability.open_loops[loop] = reason
        elif _is_reversed(point, loop):
            stability.reversed_loops.append(loop)


def _note_behaviour(point: OperatingPoint, segment: Segment, assessment: Assessment, stability: Stability) -> bool:
    """Note what one segment showed. Return whether the tests could go on after it."""
    if assessment.behaviour is Behaviour.DIVERGING:
        stability.instabilities.append(f"{assessment.culprit} runs away")
    elif assessment.behaviour is Behaviour.GROWING:
        stability.instabilities.append(f"{assessment.culprit} oscillates, and the oscillation does not die away")
    elif assessment.behaviour is Behaviour.UNDECIDED:
        accelerating = [n for n, trend in assessment.trends.items() if trend.is_accelerating and not trend.is_quiet]
        is_long = segment.stop - segment.start >= SETTINGS.slow_budget_fraction * point.rig.margins.max_ticks
        if accelerating and is_long:
            stability.instabilities.append(f"{accelerating[-1]} runs away")
        else:
            ticks = segment.stop - segment.start
            stability.doubts.append(f"the loop had not settled after {ticks:,} ticks (margins.max_ticks)")
    elif assessment.behaviour is Behaviour.CYCLING:
        return not excessive_oscillations(point.rig, point.case, point.record, list(assessment.oscillations))
    else:
        return True
    return False


def _examine_limits(point: OperatingPoint, stability: Stability) -> None:
    for loop in resting_flag_loops(point):
        tests = [segment for segment in point.of_stage(Stage.FALSE_READING) if segment.signal == loop.process_value]
        if any(has_left_limit(point.rig, point.record, loop.output or "", segment) for segment in tests):
            stability.saturated_loops[loop] = f"{loop.output} does not switch, since the set point is out of its reach"
        else:
            stability.open_loops[loop] = f"{loop.output} does not switch, whatever {loop.process_value} reads"
    for relief in point.of_stage(Stage.RELIEF):
        for suspect in suspects(point, relief):
            cause = limit_cause(point, relief, suspect)
            reason = f"{relief.signal} is latched at a limit, driving {suspect.sensor} away from the set point"
            if cause is LimitCause.REVERSED:
                stability.instabilities.append(f"{reason}: the controller acts in the wrong direction")
            elif cause is LimitCause.NO_RESPONSE and suspect.loop:
                stability.open_loops[suspect.loop] = (
                    f"{relief.signal} stays at a limit, whatever {suspect.sensor} reads"
                )


def _examine_return(point: OperatingPoint, stability: Stability) -> None:
    """A stable loop comes back after a small step. A trip does not, and then the device has said so with a flag."""
    if not point.tipped_output or stability.instabilities:
        return
    rig = point.rig
    tests = slice(point.segments[0].stop - 1, point.segments[-1].stop)
    changed = [name for name in rig.device_flags if np.ptp(point.record.true(name)[tests])]
    if not changed:
        stability.instabilities.append(f"a small step sent {point.tipped_output} to a limit, and it did not come back")
        return
    for loop in rig.loops:
        if point.blocked_outputs(loop):
            stability.saturated_loops[loop] = f"the step test set off {changed[0]}. Lower margins.amplitude"


def _is_reversed(point: OperatingPoint, loop: Loop) -> bool:
    """Tell whether a loop adds to a step at its sensor, or its only actuator, where it should oppose it."""
    place = point.feedback_actuators[0] if point.is_single_loop else loop.process_value
    step = point.steps.get(place)
    if step is None or place not in step.moved or step.assessment.behaviour is not Behaviour.SETTLED:
        return False
    trend = step.assessment.trends[place]
    added = (trend.final_level - point.steady_state.levels[place]) * np.sign(step.segment.size)
    rounding = SETTINGS.hunting_counts * trend.count + trend.swing + point.steady_state.swings[place]
    return bool(added > SETTINGS.reversed_fraction * abs(step.segment.size) + rounding)


def _why_open(point: OperatingPoint, loop: Loop) -> str:
    """Say where the step tests found a loop to be broken, if they did."""
    rig = point.rig
    sensors = rig.sensors_of(loop)
    actuators = [name for name in rig.outputs_below(loop) if name in rig.actuators]
    if point.is_drifting:
        return f"{loop.process_value} drifts away, and the device does not react"
    if not all(name in point.steady_state.levels for name in (*sensors, *actuators)):
        # A flag takes no step, so only the scenario can show that its loop is open.
        return ""
    if not set(sensors).intersection(point.moved_sensors):
        return f"{' or '.join(actuators)} does not move {' or '.join(sensors)}"
    if not set(sensors).intersection(point.feedback_sensors):
        return f"the device does not react to {' or '.join(sensors)}"
    if not set(actuators).intersection(point.feedback_actuators):
        return f"the device does not move {' or '.join(actuators)}"
    return ""
