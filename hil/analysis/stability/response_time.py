"""How long each loop needs to show its response, from the step tests, whose sensors have no noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hil.analysis.stability.behaviour import Behaviour
from hil.analysis.stability.operating_point import OperatingPoint
from hil.core.arrays import FloatArray
from hil.core.signals import Loop

# A response has shown itself at its peak or, if it overshoots by less than this, once it has come most of the way.
_NO_OVERSHOOT = 0.01
_MOST_OF_THE_WAY = 0.9


@dataclass(frozen=True)
class ResponseTime:
    """The ticks that a loop's process value takes to show its response to a step."""

    setpoint_ticks: int
    load_ticks: int


def response_times(point: OperatingPoint) -> dict[Loop, ResponseTime]:
    """Return the response time of each loop that is closed, and settles."""
    found = {}
    for loop in point.rig.loops:
        actuators = [name for name in point.rig.outputs_below(loop) if name in point.feedback_actuators]
        if not actuators:
            continue
        load = point.steps[actuators[0]]
        # A loop undoes a step at its sensor or its actuator just as it follows one of its set point.
        undone = point.steps.get(loop.process_value, load)
        if undone.assessment.behaviour is Behaviour.SETTLED and loop.process_value in load.deviations:
            setpoint_ticks = _ticks_to_show(undone.deviations[undone.segment.signal])
            size = np.abs(load.deviations[loop.process_value])
            found[loop] = ResponseTime(setpoint_ticks, int((size >= _MOST_OF_THE_WAY * size.max()).argmax()))
    return found


def _ticks_to_show(deviation: FloatArray) -> int:
    progress = deviation / deviation[-1] if deviation[-1] else np.ones(1)
    if progress.max() > 1 + _NO_OVERSHOOT:
        return int(progress.argmax())
    return int((progress >= _MOST_OF_THE_WAY).argmax())
