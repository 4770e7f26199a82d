"""What the steady-state and step tests showed at one operating point."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.behaviour import Assessment, Behaviour, assess
from hil.analysis.stability.trend import tapered_mean
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.case import Case
from hil.core.record import Record, Segment, Stage
from hil.core.rig import Rig
from hil.core.signals import Loop, Tap


def limited_signals(rig: Rig) -> dict[str, tuple[str, Tap]]:
    """Return the column of each signal in a loop that has a limit: loop outputs, actuators and sensors."""
    outputs = [*rig.actuators, *(loop.output for loop in rig.loops if loop.output)]
    columns = {name: rig.output_column(name) for name in outputs}
    columns |= {name: (name, Tap.TRUE) for name in rig.measured_outputs}
    return {name: column for name, column in columns.items() if rig.signals[name].is_analogue}


@dataclass(frozen=True)
class SteadyState:
    """Where the loops' signals rest, and how far each still moves there."""

    levels: dict[str, float]
    swings: dict[str, float]
    headrooms: dict[str, float]


@dataclass(frozen=True)
class StepResponse:
    """The response of the loops' signals to a step at one actuator or sensor."""

    segment: Segment
    assessment: Assessment
    deviations: dict[str, FloatArray]
    """From the steady state before the step."""
    moved: frozenset[str]
    """The signals that responded."""

    @property
    def settling_ticks(self) -> int:
        """How long the slowest actuator or sensor took to settle."""
        trends = self.assessment.trends
        return max((trends[name].settling_ticks for name in self.moved if name in trends), default=1)

    def peak(self, name: str) -> float:
        """Return a signal's largest deviation."""
        return float(np.abs(self.deviations[name]).max())

    def frequency_response(self, name: str, period: int) -> ComplexArray:
        """Return the response from the stepped signal to this one, at the lines of a multisine of that period."""
        impulse_response = np.diff(self.deviations[name], prepend=0) / self.segment.size
        return np.fft.rfft(impulse_response, period)

    def direction(self, name: str) -> float:
        """Return the sign of a signal's response: of its end or, where other loops have undone it, of its peak."""
        deviation = self.deviations[name]
        peak = deviation[np.abs(deviation).argmax()]
        return float(np.sign(deviation[-1] if abs(deviation[-1]) > SETTINGS.level_fraction * abs(peak) else peak))


class OperatingPoint:
    """The segments of a record that were run with the levels of one tick of the scenario."""

    def __init__(self, rig: Rig, case: Case, record: Record, operating_tick: int) -> None:
        self.rig = rig
        self.case = case
        self.record = record
        self.operating_tick = operating_tick
        self.segments = [segment for segment in record.segments[1:] if segment.operating_tick == operating_tick]

    def of_stage(self, stage: Stage) -> list[Segment]:
        """Return its segments of one stage, in order."""
        return [segment for segment in self.segments if segment.stage is stage]

    @cached_property
    def assessments(self) -> dict[Segment, Assessment]:
        """The behaviour in each segment that had constant inputs and true readings."""
        stages = (Stage.STEADY_STATE, Stage.STEP, Stage.RELIEF)
        return {s: assess(self.rig, self.case, self.record, s) for s in self.segments if s.stage in stages}

    @cached_property
    def steady_state(self) -> SteadyState:
        """The last state at rest, before any multisine or limit test."""
        early = itertools.takewhile(lambda segment: segment.stage in (Stage.STEADY_STATE, Stage.STEP), self.segments)
        return self._steady_state_in([segment for segment in early if segment.stage is Stage.STEADY_STATE][-1])

    @cached_property
    def signals_at_limit(self) -> tuple[str, ...]:
        """The loop outputs, actuators and measured outputs that rest at an end of their range, or beyond it."""
        return self._at_limit_in(self.steady_state)

    @cached_property
    def tipped_output(self) -> str:
        """The output that a step sent to a limit from which it did not come back, if there is one."""
        at_first = self._at_limit_in(self._steady_state_in(self.segments[0]))
        return next((name for name in self.outputs_at_limit if name not in at_first), "")

    @cached_property
    def outputs_at_limit(self) -> tuple[str, ...]:
        """The actuators and loop outputs that rest at an end of their range."""
        return tuple(name for name in self.signals_at_limit if name in self.rig.device_outputs)

    @cached_property
    def sensors_at_limit(self) -> tuple[str, ...]:
        """The measured outputs that rest at an end of their sensor's range, or beyond it."""
        return tuple(name for name in self.signals_at_limit if name in self.rig.measured_outputs)

    @cached_property
    def switching_actuators(self) -> tuple[str, ...]:
        """The actuators whose own cycle takes up their headroom, as that of an on/off controller does."""
        state = self.steady_state
        free = [name for name in self.rig.actuators if name in state.levels and name not in self.outputs_at_limit]
        return tuple(n for n in free if state.swings[n] / 2 > SETTINGS.headroom_fraction * state.headrooms[n])

    @cached_property
    def steps(self) -> dict[str, StepResponse]:
        """The last step that was made at each actuator and sensor."""
        return {segment.signal: self.response_in(segment) for segment in self.of_stage(Stage.STEP)}

    @cached_property
    def moved_sensors(self) -> tuple[str, ...]:
        """The measured outputs that a step at some actuator moves."""
        moved = {name for actuator, step in self.steps.items() if actuator in self.rig.actuators for name in step.moved}
        return tuple(name for name in self.rig.measured_outputs if name in moved)

    @cached_property
    def feedback_actuators(self) -> tuple[str, ...]:
        """The actuators that close a loop: the device moves them, and they move a sensor."""
        moved = {name for step in self.steps.values() for name in step.moved}
        stepped = [
            name for name in self.rig.actuators if name in self.steps and name in moved - {*self.outputs_at_limit}
        ]
        return tuple(name for name in stepped if self.steps[name].moved.intersection(self.rig.measured_outputs))

    @cached_property
    def feedback_sensors(self) -> tuple[str, ...]:
        """The sensors that close a loop: an actuator moves them, and the device reacts to them."""
        actuators = self.feedback_actuators
        reacting = [
            name
            for name in self.moved_sensors
            if name not in self.sensors_at_limit
            and (name not in self.steps or self.steps[name].moved.intersection(actuators))
        ]
        return tuple(reacting) if actuators else ()

    @property
    def is_single_loop(self) -> bool:
        """Whether one actuator and one sensor close a loop, so that its margins are the same at both."""
        return len(self.feedback_actuators) == len(self.feedback_sensors) == 1

    @property
    def is_drifting(self) -> bool:
        """Whether the plant ramped away with no actuator moving."""
        return any(found.behaviour is Behaviour.DRIFTING for found in self.assessments.values())

    def blocked_outputs(self, loop: Loop) -> tuple[str, ...]:
        """Return the outputs at a limit that keep a loop from acting."""
        below = self.rig.outputs_below(loop)
        blocked = tuple(name for name in below if name in self.outputs_at_limit)
        has_another_way = loop.output is None and len(blocked) < len(below)
        return () if has_another_way else blocked

    def response_in(self, segment: Segment) -> StepResponse:
        """Return the response in a segment, against the steady state that came before it."""
        earlier = [s for s in self.of_stage(Stage.STEADY_STATE) if s.stop <= segment.start]
        before = self._steady_state_in(earlier[-1])
        deviations = {}
        moved = set()
        for name, column in limited_signals(self.rig).items():
            signal = self.rig.signals[name]
            values = self.record.columns[column][segment.ticks]
            if name in self.rig.device_outputs:
                values = np.clip(values, signal.low, signal.high)
            deviations[name] = values - before.levels[name]
            least = SETTINGS.negligible * signal.span + SETTINGS.response_over * before.swings[name]
            if np.abs(deviations[name]).max(initial=0) > least:
                moved.add(name)
        assessment = self.assessments[segment]
        moved |= self._moved_on_average(segment, assessment, before)
        return StepResponse(segment, assessment, deviations, frozenset(moved))

    def _moved_on_average(self, segment: Segment, assessment: Assessment, before: SteadyState) -> set[str]:
        """A cycling loop hides its response in its cycle. Its actuator's mean still opposes the step."""
        actuator = segment.signal
        if actuator not in self.rig.actuators or actuator not in assessment.trends:
            return set()
        shift = assessment.trends[actuator].final_level - before.levels[actuator]
        if not before.swings[actuator] or abs(shift) < SETTINGS.mean_shift_fraction * abs(segment.size):
            return set()
        return {actuator, *(name for name in self.rig.measured_outputs if before.swings.get(name))}

    def _steady_state_in(self, segment: Segment) -> SteadyState:
        state = SteadyState({}, {}, {})
        for name, column in limited_signals(self.rig).items():
            signal = self.rig.signals[name]
            values = self.record.columns[column][(segment.start + segment.stop) // 2 : segment.stop]
            if name in self.rig.device_outputs:
                values = np.clip(values, signal.low, signal.high)
            state.levels[name] = tapered_mean(values)
            state.swings[name] = float(np.ptp(values))
            state.headrooms[name] = signal.headroom(state.levels[name])
        return state

    def _at_limit_in(self, state: SteadyState) -> tuple[str, ...]:
        signals = self.rig.signals
        return tuple(
            name for name, left in state.headrooms.items() if left <= SETTINGS.limit_fraction * signals[name].span
        )


def operating_points(rig: Rig, case: Case, record: Record) -> list[OperatingPoint]:
    """Return the operating points that were tested after the scenario, in order."""
    ticks = dict.fromkeys(segment.operating_tick for segment in record.segments[1:] if segment.stop > segment.start)
    return [OperatingPoint(rig, case, record, tick) for tick in ticks]
