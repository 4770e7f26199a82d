"""What the tests after the scenario share: the levels of one operating point, a budget, and waiting for the loops."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.behaviour import Behaviour, assess
from hil.analysis.stability.findings import excessive_oscillations
from hil.analysis.stability.operating_point import OperatingPoint
from hil.bench.stimulus import Series, Stimulus
from hil.bench.tick_loop import TickLoop
from hil.core.durations import duration_text
from hil.core.record import Record, Segment, Stage


class NoSteadyState(Exception):
    """The loops diverge, cycle too far or outlast the budget, so no further test makes sense."""


class Experimenter:
    """Runs segments with the test signals held, the faults over and the sensors perfect."""

    def __init__(self, loop: TickLoop, operating_tick: int, levels: Mapping[str, float]) -> None:
        self.rig = loop.rig
        self.case = loop.case
        self.seed = loop.settings.seed
        self.say = loop.settings.progress.say
        self.operating_tick = operating_tick
        self._loop = loop
        self._levels = levels
        self._last_tick = loop.tick + loop.rig.margins.max_ticks

    @property
    def tick(self) -> int:
        """How many ticks the case has run."""
        return self._loop.tick

    @property
    def ticks_left(self) -> int:
        """What is left of the budget."""
        return self._last_tick - self._loop.tick

    def wall_time_text(self, ticks: int) -> str:
        """Say how long some ticks take by the wall clock."""
        return duration_text(ticks * self._loop.wall_time_per_tick_s)

    def point(self) -> OperatingPoint:
        """Return what the tests at this operating point have shown so far."""
        return OperatingPoint(self.rig, self.case, self._loop.record(), self.operating_tick)

    def inject(self, segment: Segment, ticks: int, injections: Mapping[str, Series]) -> Segment:
        """Run a segment of a known length, and return it as it was recorded."""
        self._loop.begin(segment)
        self._loop.play(Stimulus(ticks=ticks, levels=self._levels, injections=injections))
        return self._loop.record().segments[-1]

    def watch(
        self, segment: Segment, injections: Mapping[str, float], reliefs: Mapping[str, float] | None = None
    ) -> Iterator[Record]:
        """Run a segment for as long as the caller looks and the budget lasts. Looks come at growing intervals."""
        self._loop.begin(segment)
        start = self.tick
        length = float(SETTINGS.first_look_samples)
        while True:
            ticks = min(start + math.floor(length) - self.tick, self.ticks_left)
            self._loop.play(Stimulus(ticks=ticks, levels=self._levels, injections=injections, reliefs=reliefs or {}))
            yield self._loop.record()
            if not self.ticks_left:
                return
            length *= SETTINGS.look_growth

    def settle(
        self,
        stage: Stage,
        signal: str = "",
        size: float = 0.0,
        injections: Mapping[str, float] | None = None,
        reliefs: Mapping[str, float] | None = None,
    ) -> Segment:
        """Run a segment until the loops have settled, or cycle within what is allowed. Else raise `NoSteadyState`."""
        begun = Segment(stage=stage, operating_tick=self.operating_tick, signal=signal, size=size)
        for record in self.watch(begun, injections or {}, reliefs):
            segment = record.segments[-1]
            assessment = assess(self.rig, self.case, record, segment)
            if assessment.behaviour is Behaviour.UNDECIDED:
                continue
            too_far = excessive_oscillations(self.rig, self.case, record, list(assessment.oscillations))
            if assessment.is_bounded and not too_far:
                return segment
            if assessment.behaviour is not Behaviour.GROWING or too_far:
                break
        raise NoSteadyState
