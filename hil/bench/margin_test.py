"""The margin test: a multisine at each actuator and sensor that closes a loop. docs/margins.md gives the method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from hil.analysis.margins.measurement import measure_margins, why_invalid
from hil.analysis.settings import SETTINGS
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
        transient = math.ceil(SETTINGS.look_growth * self.transient)
        return replace(self, transient=transient, period_settlings=SETTINGS.later_period_settlings)

    def smaller(self) -> _Attempt:
        return replace(self, scale=self.scale / SETTINGS.shrink)


def run_margin_test(experimenter: Experimenter) -> None:
    """Make a few attempts. Each one that falls short says what the next should change."""
    point = experimenter.point()
    if not point.feedback_sensors or point.switching_actuators or point.tipped_output:
        return
    places = point.feedback_actuators if point.is_single_loop else (*point.feedback_actuators, *point.feedback_sensors)
    attempt = _first_attempt(point, places)
    least_uncertainty = math.inf
    for number in range(SETTINGS.attempts):
        if len(places) * attempt.ticks > experimenter.ticks_left:
            return
        experiments = _run_attempt(experimenter, point, places, attempt, number)
        if not experiments:
            attempt = attempt.smaller()
            continue
        uncertainty = measure_margins(experimenter.point(), experiments).uncertainty_ratio(SETTINGS.aim)
        if uncertainty <= 1:
            return
        has_improved = uncertainty <= SETTINGS.least_improvement * least_uncertainty
        least_uncertainty = min(least_uncertainty, uncertainty)
        attempt = _next_attempt(point, attempt, number, has_improved)


def _first_attempt(point: OperatingPoint, places: tuple[str, ...]) -> _Attempt:
    rig = point.rig
    settling = max(point.steps[name].settling_ticks for name in places)
    # The rig cannot see where a trip or an alarm is set, so it keeps well within the range.
    has_flags = any(not rig.signals[name].is_analogue for name in rig.device_outputs if name not in rig.status_outputs)
    return _Attempt(
        transient=max(settling, math.floor(SETTINGS.period_samples / SETTINGS.later_period_settlings)),
        period_settlings=SETTINGS.period_settlings,
        periods=SETTINGS.periods,
        scale=1 / SETTINGS.shrink if has_flags else 1.0,
        dither=SETTINGS.dither_fraction,
    )


def _next_attempt(point: OperatingPoint, attempt: _Attempt, number: int, has_improved: bool) -> _Attempt:
    if point.is_single_loop and attempt.dither == SETTINGS.dither_fraction and _is_coarse(point):
        # Rounding hides the controller wherever the plant passes little.
        return replace(attempt.longer(), dither=SETTINGS.coarse_dither_fraction)
    if not has_improved and not _is_coarse(point):
        # More time did not help, so this is distortion.
        return attempt.smaller()
    if _is_coarse(point) and number % 2:
        return replace(attempt, periods=SETTINGS.noisy_period_factor * attempt.periods)
    return attempt.longer()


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
