"""What the loops have come to in one segment of the tests that follow the scenario.

The bench asks this to know when to stop waiting, and the verdict asks it again of the stored record.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.trend import Trend
from hil.core.case import Case
from hil.core.record import Record, Segment, Stage
from hil.core.rig import Rig
from hil.core.signals import Signal, Tap

# Fewer samples than this have no eighths to compare.
_FEWEST_SAMPLES = 16


class Behaviour(Enum):
    """How a control system moves when its inputs are constant."""

    SETTLED = auto()
    CYCLING = auto()
    """It oscillates for ever within bounds."""
    GROWING = auto()
    """It oscillates ever further. It may yet end in a cycle."""
    DIVERGING = auto()
    DRIFTING = auto()
    """No actuator moves, and a measured output ramps out of its range, as an integrator does in an open loop."""
    UNDECIDED = auto()


@dataclass(frozen=True)
class Oscillation:
    """A lasting oscillation of one signal."""

    signal: str
    amplitude: float
    """Half its peak-to-peak."""
    period_s: float | None
    start_s: float | None = None
    """When it was seen in the scenario. None is in the tests after it."""
    grows: bool = False


@dataclass(frozen=True)
class Assessment:
    """A segment's behaviour, and the trends that it was read from."""

    behaviour: Behaviour
    trends: dict[str, Trend]
    """Of each actuator's command, and of each plant output."""
    culprit: str = ""
    """The signal that diverges, grows or drifts."""
    oscillations: tuple[Oscillation, ...] = ()

    @property
    def is_bounded(self) -> bool:
        """Whether the loops have settled, or cycle steadily."""
        return self.behaviour in (Behaviour.SETTLED, Behaviour.CYCLING)


def allowed_amplitude(signal: Signal) -> float:
    """Return the amplitude up to which a signal may cycle. It is infinite for one with no range or tolerance."""
    return signal.tolerance or SETTINGS.cycle_tolerance * signal.span


def assess(rig: Rig, case: Case, record: Record, segment: Segment) -> Assessment:
    """Class the behaviour in a segment whose inputs were constant and whose sensors were perfect."""
    if segment.stop - segment.start < _FEWEST_SAMPLES:
        return Assessment(Behaviour.UNDECIDED, {})
    trends = {name: _trend(rig, record, segment, name) for name in (*rig.actuators, *rig.plant_outputs)}
    watch = _Watch(rig, case, segment, trends)
    if runaway := watch.runaway():
        return runaway
    if growing := next((trend for trend in trends.values() if _keeps_growing(trend)), None):
        return Assessment(Behaviour.GROWING, trends, growing.signal.name, watch.oscillations(grows=True))
    if not (watch.loops_are_bounded() and watch.other_outputs_are_bounded()):
        return Assessment(Behaviour.UNDECIDED, trends)
    if segment.stage is not Stage.STEADY_STATE and not watch.response_has_played_out():
        return Assessment(Behaviour.UNDECIDED, trends)
    oscillations = watch.oscillations(grows=False)
    return Assessment(Behaviour.CYCLING if oscillations else Behaviour.SETTLED, trends, oscillations=oscillations)


def _trend(rig: Rig, record: Record, segment: Segment, name: str) -> Trend:
    signal = rig.signals[name]
    is_actuator = name in rig.actuators
    values = record.columns[name, Tap.COMMANDED if is_actuator else Tap.TRUE][segment.ticks]
    if is_actuator:
        distance_from_middle = np.abs(values - (signal.low + signal.high) / 2)
        if distance_from_middle[-1] >= distance_from_middle[len(values) // 2]:
            # A command that winds up for ever has settled, as far as the plant can tell.
            values = np.clip(values, signal.low, signal.high)
    scale = signal.span if signal.has_range else float(np.abs(record.true(name)).max())
    if segment.stage is Stage.STEADY_STATE:
        tolerance = SETTINGS.steady_tolerance * scale
    else:
        tolerance = max(SETTINGS.settled_tolerance * float(np.ptp(values)), SETTINGS.negligible * scale)
    return Trend(signal, values, tolerance, record.link.resolutions.get(name, 0.0))


def _keeps_growing(trend: Trend) -> bool:
    """Noise and rounding can make three swings rise by chance, but hardly at two looks in a row."""
    if not trend.oscillation_grows or trend.is_hunting or trend.is_broadband:
        return False
    return trend.earlier().oscillation_grows


def _keeps_cycling(trend: Trend) -> bool:
    steady = trend.oscillates_without_decay and not trend.oscillation_grows
    return steady and trend.keeps_level and trend.earlier().oscillates_without_decay


class _Watch:
    """The trends of one segment, sorted by the part that each signal plays."""

    def __init__(self, rig: Rig, case: Case, segment: Segment, trends: dict[str, Trend]) -> None:
        self._rig = rig
        self._case = case
        self._segment = segment
        self._trends = trends
        self._length = segment.stop - segment.start
        self._commands = [trends[name] for name in rig.actuators]
        self._measured = [trends[name] for name in rig.measured_outputs]
        self._in_loops = [*self._commands, *self._measured]
        self._others = [trends[name] for name in rig.plant_outputs if name not in rig.measured_outputs]

    def runaway(self) -> Assessment | None:
        """Find an output that has gone ever further outside its range, at three looks in a row."""
        for trend in (*self._measured, *self._others):
            before = trend.earlier()
            if trend.is_running_away and before.is_running_away and before.earlier().is_running_away:
                is_open = not any(command.swing for command in self._commands)
                drifts = is_open and trend.signal.name in self._rig.measured_outputs and not trend.is_accelerating
                behaviour = Behaviour.DRIFTING if drifts else Behaviour.DIVERGING
                return Assessment(behaviour, self._trends, trend.signal.name)
        return None

    def loops_are_bounded(self) -> bool:
        """Tell whether every actuator and sensor has settled, hunts, is shaken by noise, or cycles steadily."""
        moving = [trend for trend in self._in_loops if not self._has_settled(trend)]
        if not moving:
            return not any(trend.is_creeping for trend in self._in_loops)
        if not all(trend.keeps_level for trend in moving):
            return False
        if any(trend.is_hunting for trend in moving) or self._device_is_noisy():
            return all(trend.is_slight and not trend.oscillation_grows for trend in moving)
        return self._length >= SETTINGS.noise_samples and any(_keeps_cycling(trend) for trend in moving)

    def other_outputs_are_bounded(self) -> bool:
        """Tell whether the outputs that no sensor sees give no cause to wait. They need not have settled."""
        return all(self._is_harmless(trend) for trend in self._others)

    def response_has_played_out(self) -> bool:
        """Tell whether the response to a step is over. Stillness alone may be dead time."""
        if any(trend.is_creeping for trend in self._in_loops if not self._is_slow_tail(trend)):
            return False
        if any(not command.is_slight and _keeps_cycling(command) for command in self._commands):
            return True
        longest_dead_time = SETTINGS.dead_time_budget_fraction * self._rig.margins.max_ticks
        plant_responded = [trend for trend in self._measured if trend.has_responded]
        if not any(np.ptp(trend.values) > trend.tolerance for trend in self._in_loops):
            if self._segment.signal in self._rig.measured_outputs:
                return self._length > SETTINGS.device_wait_samples
            longest_dead_time = max(longest_dead_time, self._case.ticks)
        if self._length >= longest_dead_time:
            return True
        if any(command.has_responded for command in self._commands):
            return bool(plant_responded)
        plant_settling = max((trend.settling_ticks for trend in plant_responded), default=self._length)
        return self._length > max(SETTINGS.device_wait_samples, SETTINGS.device_wait_settlings * plant_settling)

    def oscillations(self, *, grows: bool) -> tuple[Oscillation, ...]:
        """List the signals that oscillate. What a device's own noise shakes does not."""
        if self._device_is_noisy() and not grows:
            return ()
        loops_cycle = any(not self._has_settled(trend) for trend in self._in_loops)
        found = []
        for name, trend in self._trends.items():
            if self._has_settled(trend) or not (loops_cycle or trend.oscillates_without_decay):
                continue
            if trend.keeps_level or grows:
                period_s = trend.period_ticks and trend.period_ticks * self._rig.sample_time_s
                found.append(Oscillation(name, trend.swing / 2, period_s, grows=grows and trend.oscillation_grows))
        return tuple(found)

    def _has_settled(self, trend: Trend) -> bool:
        return trend.is_quiet or self._is_slow_tail(trend)

    def _is_slow_tail(self, trend: Trend) -> bool:
        """Where no margin is asked for, a slow response need only be well on its way to rest."""
        is_slow = self._length >= SETTINGS.slow_budget_fraction * self._rig.margins.max_ticks
        if not is_slow or self._case.requires("margins."):
            return False
        last_quarter = trend.late[len(trend.late) // 2 :]
        is_small = np.ptp(last_quarter) <= SETTINGS.slow_settled_tolerance * np.ptp(trend.values)
        return bool(is_small) and trend.is_dying_away and not trend.is_hunting

    def _device_is_noisy(self) -> bool:
        moving = [command for command in self._commands if not self._has_settled(command)]
        return bool(moving) and all(command.is_broadband_noise for command in moving)

    def _is_harmless(self, trend: Trend) -> bool:
        if trend.is_accelerating:
            return False
        if trend.is_creeping:
            # A steady drift matters if it would leave its range within the budget. A total with no range never does.
            drift_per_tick = trend.slopes[-1] / (self._length / 8)
            return bool(drift_per_tick * self._rig.margins.max_ticks < trend.signal.headroom(trend.values[-1]))
        follows_loops = any(not other.is_quiet for other in self._in_loops)
        return trend.is_quiet or trend.is_dying_away or follows_loops or _keeps_cycling(trend)
