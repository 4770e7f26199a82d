"""The step tests. They show whether the loops are stable and closed, how fast they settle, and what room they have."""

from __future__ import annotations

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.operating_point import OperatingPoint, StepResponse
from hil.bench.experimenter import Experimenter
from hil.core.record import Stage

# A step that takes up this fraction of some signal's headroom has met its limit.
_AT_LIMIT = 0.95

# A step is enlarged only if it can grow at least this many times.
_LEAST_GROWTH = 3


def run_step_tests(experimenter: Experimenter) -> None:
    """Step each actuator that is free to move. Where several loops may be closed, step each sensor too."""
    point = experimenter.point()
    actuators = [name for name in experimenter.rig.actuators if name in point.steady_state.levels]
    free = [name for name in actuators if name not in point.outputs_at_limit]
    for name in free:
        _step_until_clear(experimenter, name)
    point = experimenter.point()
    sensors = [name for name in point.moved_sensors if name not in point.sensors_at_limit]
    if (len(free) > 1 or len(sensors) > 1) and not point.switching_actuators:
        for name in sensors:
            _step_until_clear(experimenter, name)


def _step_until_clear(experimenter: Experimenter, name: str) -> None:
    """Repeat a step until it neither meets a limit nor drowns in rounding."""
    size = None
    for _ in range(SETTINGS.step_attempts):
        point = _from_steady_state(experimenter)
        if point.tipped_output:
            return
        size = size or _first_size(point, name)
        experimenter.settle(Stage.STEP, name, size, injections={name: size})
        point = experimenter.point()
        better_size = _better_size(point, point.steps[name])
        if better_size == size:
            return
        size = better_size
    # A loop that the steps have tipped over does not come back, which shows here.
    _from_steady_state(experimenter)


def _from_steady_state(experimenter: Experimenter) -> OperatingPoint:
    if experimenter.point().segments[-1].stage is not Stage.STEADY_STATE:
        experimenter.settle(Stage.STEADY_STATE)
    return experimenter.point()


def _first_size(point: OperatingPoint, name: str) -> float:
    """A switching actuator gets a large step, since its cycle hides a small one."""
    fraction = SETTINGS.switching_step_fraction if name in point.switching_actuators else SETTINGS.step_fraction
    return min(fraction * point.steady_state.headrooms[name], _largest_size(point, name))


def _largest_size(point: OperatingPoint, name: str) -> float:
    return min(point.rig.largest_injection(name), SETTINGS.headroom_fraction * point.steady_state.headrooms[name])


def _better_size(point: OperatingPoint, step: StepResponse) -> float:
    name = step.segment.signal
    size = step.segment.size
    if point.switching_actuators:
        return size
    used = _headroom_used(point, step)
    if used > _AT_LIMIT:
        return size / SETTINGS.step_shrink
    growth = min(SETTINGS.headroom_fraction / used, SETTINGS.step_growth, _largest_size(point, name) / size)
    return size * growth if growth >= _LEAST_GROWTH and _is_unclear(point, step) else size


def _headroom_used(point: OperatingPoint, step: StepResponse) -> float:
    """The largest fraction of its headroom that any signal took up."""
    name = step.segment.signal
    headrooms = point.steady_state.headrooms
    peaks = {other: step.peak(other) for other in step.deviations if other not in point.signals_at_limit}
    peaks[name] = max(peaks[name], float(np.abs(step.deviations[name] + step.segment.size).max()))
    return max(max(peak / headrooms[other] for other, peak in peaks.items()), SETTINGS.negligible)


def _is_unclear(point: OperatingPoint, step: StepResponse) -> bool:
    """Tell whether rounding or hunting blurs a response, or a deadband may have swallowed it."""
    if not step.moved.intersection(point.rig.actuators):
        return point.case.requires("margins.") or point.case.requires("tracking.")
    if not point.case.requires("margins."):
        return False
    trends = [trend for name, trend in step.assessment.trends.items() if name in step.moved]
    blurs = [max(SETTINGS.step_counts * trend.count, SETTINGS.step_over_swing * trend.swing) for trend in trends]
    return any(step.peak(trend.signal.name) < blur for trend, blur in zip(trends, blurs, strict=True))
