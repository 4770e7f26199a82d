"""The tests of an output that rests at a limit. `hil.analysis.stability.limits` says what they show."""

from __future__ import annotations

import math

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.limits import Suspect, has_left_limit, resting_flag_loops, suspects
from hil.analysis.stability.operating_point import OperatingPoint
from hil.bench.experimenter import Experimenter
from hil.core.record import Segment, Stage
from hil.core.signals import Signal


def run_limit_tests(experimenter: Experimenter) -> None:
    """Ease each output off its limit. Where that brings a process value nearer its set point, find out why it stays."""
    for loop, error in resting_flag_loops(experimenter.point()).items():
        offset = _past_setpoint(experimenter.rig.signals[loop.process_value], error)
        _leaves_limit(experimenter, loop.output or "", loop.process_value, offset)
    for output in experimenter.point().outputs_at_limit:
        relief = _relieve(experimenter, output)
        point = experimenter.point()
        for suspect in suspects(point, relief):
            for offset in _false_offsets(point, suspect):
                if _leaves_limit(experimenter, output, suspect.sensor, offset):
                    # The loops have been upset, so no other output can be tested from the same state.
                    return


def _relieve(experimenter: Experimenter, output: str) -> Segment:
    point = experimenter.point()
    if point.segments[-1].stage is not Stage.STEADY_STATE:
        experimenter.settle(Stage.STEADY_STATE)
    signal = experimenter.rig.signals[output]
    middle = (signal.low + signal.high) / 2
    inward = math.copysign(SETTINGS.step_fraction * signal.span, middle - point.steady_state.levels[output])
    if output in experimenter.rig.actuators:
        return experimenter.settle(Stage.RELIEF, output, inward, reliefs={output: inward})
    # A set point inside the device is out of reach, but a lower reading acts on its loop as a higher set point does.
    inner_sensors = [loop.process_value for loop in experimenter.rig.loops if loop.setpoint == output]
    return experimenter.settle(Stage.RELIEF, output, inward, injections=dict.fromkeys(inner_sensors, -inward))


def _false_offsets(point: OperatingPoint, suspect: Suspect) -> list[float]:
    """A reading just past the set point or, where that is hidden, one near each end of the range."""
    signal = point.rig.signals[suspect.sensor]
    if suspect.error is not None:
        return [_past_setpoint(signal, suspect.error)]
    past = SETTINGS.false_reading_fraction * signal.span
    level = point.steady_state.levels[suspect.sensor]
    ends = [signal.low + past - level, signal.high - past - level]
    # The one that a sound controller answers comes first.
    return sorted(ends, key=lambda offset: offset * suspect.plant_sign)


def _past_setpoint(signal: Signal, error: float) -> float:
    return error + math.copysign(SETTINGS.false_reading_fraction * signal.span, error)


def _leaves_limit(experimenter: Experimenter, output: str, sensor: str, offset: float) -> bool:
    longest_wait = max(SETTINGS.unwind_time_ratio * experimenter.tick, SETTINGS.device_wait_samples)
    begun = Segment(stage=Stage.FALSE_READING, operating_tick=experimenter.operating_tick, signal=sensor, size=offset)
    for record in experimenter.watch(begun, {sensor: offset}):
        segment = record.segments[-1]
        if has_left_limit(experimenter.rig, record, output, segment):
            return True
        if segment.stop - segment.start >= longest_wait:
            break
    return False
