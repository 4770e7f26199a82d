"""The margin test: a multisine at each actuator and sensor that closes a loop. docs/margins.md gives the method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from hil.analysis.margins.measurement import measure_margins, why_invalid
from hil.analysis.settings import SETTINGS, Accuracy
from hil.analysis.stability.operating_point import OperatingPoint
from hil.bench.experimenter import Experimenter
from hil.bench.multisine import Multisine
from hil.bench.stimulus import random_stream
from hil.core.record import Segment, Stage


@dataclass(frozen=True)
class _Attempt:
    """The length and the size of one set of multisines."""

    transient: int
    period_settlings: float
    periods: int
    scale: float
    """A fraction of the largest size that fits."""
    dither: float

    @property
    def period(self) -> int:
        shortest = max(self.period_settlings * self.transient, SETTINGS.period_samples)
        return 2 * int(fft.next_fast_len(math.ceil(shortest / 2), real=True))

    @property
    def ticks(self) -> int:
        return self.transient + self.periods * self.period

    def longer(self) -> _Attempt:
        """For a slow tail, which the step test took to be over."""
        transient = math.ceil(SETTINGS.look_growth * self.transient)
        period_settlings = max(self.period_settlings, SETTINGS.later_period_settlings)
        return replace(self, transient=transient, period_settlings=period_settlings)

    def smaller(self) -> _Attempt:
        """For a limit, a rate limit or a curved plant, which distort a large signal."""
        return replace(self, scale=self.scale / SETTINGS.shrink)

    def averaged(self) -> _Attempt:
        """For noise, rounding, stiction and backlash, which the signal swamps as far as it can."""
        return replace(self, period_settlings=SETTINGS.averaging_factor * self.period_settlings)


def run_margin_test(experimenter: Experimenter) -> None:
    """Make attempts until one is accurate. A remedy is kept up while it helps, and then the next is tried."""
    point = experimenter.point()
    if not point.feedback_sensors or point.switching_actuators or point.tipped_output:
        return
    places = point.feedback_actuators if point.is_single_loop else (*point.feedback_actuators, *point.feedback_sensors)
    attempt = best = _first_attempt(point, places)
    remedies = [_Attempt.longer, _Attempt.averaged]
    if not _is_coarse(point):
        remedies.insert(1, _Attempt.smaller)
    uncertainties: list[float] = []
    for number in range(SETTINGS.attempts):
        if len(places) * attempt.ticks > experimenter.ticks_left:
            return
        experiments = _run_attempt(experimenter, point, places, attempt, number)
        if not experiments and (not uncertainties or attempt.scale == best.scale):
            attempt = best = attempt.smaller()
            continue
        test = measure_margins(experimenter.point(), experiments) if experiments else None
        if test and test.uncertainty_ratio(_goal(len(uncertainties), attempt)) <= 1:
            return
        uncertainty = test.uncertainty_ratio(SETTINGS.aim) if test else math.inf
        least = min(uncertainties, default=math.inf)
        uncertainties.append(uncertainty)
        if uncertainty < least or attempt.scale == best.scale:
            best = attempt
        if len(remedies) > 1 and uncertainty > SETTINGS.least_improvement * least:
            remedies.pop(0)
        attempt = remedies[0](best)
        if _Attempt.smaller not in remedies:
            # Rounding hides the controller wherever the plant passes little.
            attempt = replace(attempt, dither=SETTINGS.coarse_dither_fraction)


def _goal(earlier_measurements: int, attempt: _Attempt) -> Accuracy:
    """Each further attempt is longer than the last, so the rig asks less of it."""
    if attempt.period_settlings > SETTINGS.averaging_factor * SETTINGS.later_period_settlings:
        return SETTINGS.worst_valid
    return SETTINGS.fair if earlier_measurements else SETTINGS.aim


def _first_attempt(point: OperatingPoint, places: tuple[str, ...]) -> _Attempt:
    settling = max(point.steps[name].settling_ticks for name in places)
    # The rig cannot see where a trip or an alarm is set, so it keeps well within the range.
    scale = 1 / SETTINGS.shrink if point.rig.device_flags else 1.0
    return _Attempt(
        transient=max(settling, math.floor(SETTINGS.period_samples / SETTINGS.later_period_settlings)),
        period_settlings=SETTINGS.period_settlings,
        periods=SETTINGS.periods,
        scale=scale,
        dither=SETTINGS.dither_fraction,
    )


def _is_coarse(point: OperatingPoint) -> bool:
    """Tell whether a register, a converter in the device or the device's own noise blurs the loops' signals."""
    for name in (*point.feedback_actuators, *point.feedback_sensors):
        if point.record.link.resolutions.get(name, 0.0) > SETTINGS.coarse_count_fraction * point.rig.signals[name].span:
            return True
    trends = [step.assessment.trends[name] for step in point.steps.values() for name in point.feedback_actuators]
    return any(trend.is_coarse for trend in trends)


def _run_attempt(
    experimenter: Experimenter, point: OperatingPoint, places: tuple[str, ...], attempt: _Attempt, number: int
) -> list[Segment]:
    """Return the attempt's segments, or nothing as soon as one of them is invalid."""
    ticks = len(places) * attempt.ticks
    experimenter.say(
        f"Measuring margins with a multisine: {ticks:,} ticks, about {experimenter.wall_time_text(ticks)}."
    )
    experiments = []
    for name in places:
        random = random_stream(experimenter.seed, f"multisine {experimenter.tick}")
        multisine = Multisine.draw(point, name, attempt.period, random)
        scale = attempt.scale * multisine.largest_scale()
        waves = {name: scale * multisine.wave}
        if point.is_single_loop:
            sensor = point.feedback_sensors[0]
            waves[sensor] = scale * attempt.dither * multisine.dither(sensor)
        segment = Segment(
            stage=Stage.MULTISINE,
            operating_tick=experimenter.operating_tick,
            signal=name,
            size=float(np.abs(waves[name]).max()),
            attempt=number,
            period=attempt.period,
            transient=attempt.transient,
        )
        injections = {place: np.resize(wave, attempt.ticks) for place, wave in waves.items()}
        experiments.append(experimenter.inject(segment, attempt.ticks, injections))
        if why_invalid(experimenter.point(), experiments[-1]):
            return []
    return experiments
