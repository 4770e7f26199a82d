"""Why an output rests at a limit: the set point is out of reach, the controller is reversed, or it does not act.

A relief test gives the sign of the plant's gain. If the output then sits at the limit that drives the process value
away from its set point, a false reading tells a reversed controller, which leaves the limit, from one that is tripped,
in manual or dead, which does not.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.behaviour import allowed_amplitude
from hil.analysis.stability.operating_point import OperatingPoint
from hil.core.record import Record, Segment, Stage
from hil.core.rig import Rig
from hil.core.signals import Loop


class LimitCause(Enum):
    """Why an output rests at a limit."""

    SATURATED = auto()
    REVERSED = auto()
    NO_RESPONSE = auto()


@dataclass(frozen=True)
class Suspect:
    """A sensor whose loop may be driving it the wrong way."""

    sensor: str
    loop: Loop | None
    plant_sign: float
    """Which way the sensor moves when the output comes off its limit."""
    error: float | None
    """Set point less process value. None where the rig cannot see the set point."""


def has_left_limit(rig: Rig, record: Record, output: str, segment: Segment) -> bool:
    """Tell whether an output came off its limit in a segment or, having wound up beyond it, turned back."""
    signal = rig.signals[output]
    values = record.columns[rig.output_column(output)][segment.start - 1 : segment.stop]
    outward = values * np.sign(values[0] - (signal.low + signal.high) / 2)
    return bool(outward[0] - outward.min() > SETTINGS.limit_fraction * signal.span)


def suspects(point: OperatingPoint, relief: Segment) -> list[Suspect]:
    """Return the sensors that a relief test leaves in doubt."""
    rig = point.rig
    response = point.response_in(relief)
    moved = [name for name in rig.measured_outputs if name in response.moved]
    loops = [loop for loop in rig.loops if relief.signal in rig.outputs_below(loop) and loop.process_value in moved]
    found = []
    for loop in loops:
        sensor = loop.process_value
        error = None
        if loop.setpoint:
            error = float(point.record.true(loop.setpoint)[relief.start - 1] - point.steady_state.levels[sensor])
            is_off_setpoint = abs(error) > SETTINGS.off_setpoint_fraction * rig.signals[sensor].span
            if not (is_off_setpoint and error * response.direction(sensor) > 0):
                continue
        found.append(Suspect(sensor, loop, response.direction(sensor), error))
    if moved and not loops:
        sensor = max(moved, key=lambda name: response.peak(name) / rig.signals[name].span)
        found.append(Suspect(sensor, None, response.direction(sensor), None))
    return found


def resting_flag_loops(point: OperatingPoint) -> dict[Loop, float]:
    """Return the error of each loop that drives a flag, and rests off its set point. A flag cannot be eased."""
    rig = point.rig
    state = point.segments[0]
    errors = {}
    for loop in rig.loops:
        if not (loop.setpoint and loop.output) or rig.signals[loop.output].is_analogue or loop.on_estimate:
            continue
        commands = point.record.columns[rig.output_column(loop.output)][(state.start + state.stop) // 2 : state.stop]
        error = float((point.record.true(loop.setpoint) - point.record.true(loop.process_value))[state.stop - 1])
        if not np.ptp(commands) and abs(error) > allowed_amplitude(rig.signals[loop.process_value]):
            errors[loop] = error
    return errors


def limit_cause(point: OperatingPoint, relief: Segment, suspect: Suspect) -> LimitCause:
    """Say what the false readings that followed a relief test showed of one suspect."""
    next_relief = min((s.start for s in point.of_stage(Stage.RELIEF) if s.start > relief.start), default=np.inf)
    for segment in point.of_stage(Stage.FALSE_READING):
        belongs = segment.signal == suspect.sensor and relief.stop <= segment.start < next_relief
        if belongs and has_left_limit(point.rig, point.record, relief.signal, segment):
            # Negative feedback opposes the reading. This output moved so as to push the reading further.
            is_positive_feedback = segment.size * suspect.plant_sign > 0
            return LimitCause.REVERSED if is_positive_feedback else LimitCause.SATURATED
    return LimitCause.NO_RESPONSE
