"""The tests that follow the scenario, on the running loop: rest, a step, then a multisine.

The set point and the disturbances stay at their last values, and faults are over.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from hil.analysis.margins.estimate import estimate
from hil.analysis.margins.settling import Trend, has_played_out, has_settled
from hil.bench.engine import Engine
from hil.bench.multisine import excitation
from hil.bench.stimulus import DISTURBANCE, Stimulus, random_stream
from hil.core.record import COMMAND, MEASURED, Column, Multisine, Probe, Stability
from hil.rigfile.base import duration_text
from hil.rigfile.rig import SETPOINT

_FIRST_LOOK, _GROWTH = 64, 1.4
_AT_REST, _SETTLED, _FLOOR = 2e-4, 1e-3, 1e-7
"""Of the range; of the step's response; of the range."""
_STEP, _ROOM = 0.05, 0.6
"""Of the room between the operating point and the nearer limit."""
_UNDAMPED = (8, 0.995)
"""Crossings in each stretch, and how much of its swing the next must keep."""
_NOISE_SHOWS, _SLIGHT = 256, 0.1
"""Ticks; and the share of a range within which a device's own noise counts as rest."""
_DITHER = 0.03
_COARSE = 1e-5
"""A register's count, as a share of the range."""
_AIM = (0.1, 0.5, 0.02)
_ATTEMPTS = 5


class _Found(Exception):
    def __init__(self, stability: Stability, reason: str) -> None:
        self.probe = Probe(stability, reason)


def probe(engine: Engine, held: Stimulus, *, margins: bool) -> Probe:
    tests = _Tests(engine, held, margins)
    try:
        tests.rest()
        tests.step()
    except _Found as found:
        return found.probe
    if not margins:
        return Probe("stable")
    if multisine := tests.multisine():
        return Probe("stable", multisine=multisine)
    return Probe("stable", "the loop settles too slowly for a multisine within margins.max_ticks")


class _Tests:
    def __init__(self, engine: Engine, held: Stimulus, margins: bool) -> None:
        rig, wiring = engine.rig, engine.wiring
        self._engine, self._held = engine, held
        self._u, self._y = wiring.actuator or "", wiring.controlled or ""
        self._signals = rig.signal(self._u), rig.signal(self._y)
        self._counts = engine.target.resolution(self._u), engine.target.resolution(self._y)
        self._end = engine.recorder.length + rig.margins.max_ticks
        self._coarse = any(count > _COARSE * s.span for count, s in zip(self._counts, self._signals, strict=True))
        self._largest = rig.margins.amplitude or math.inf
        if margins:
            longest = duration_text(rig.margins.max_ticks * engine.tick_s)
            engine.progress.say(f"Finding how fast the loop settles. With the margins this takes {longest} at most.")

    def rest(self) -> None:
        command, output = self._watch(0.0, at_rest=True)
        self._rest = float(command.late.mean()), float(output.late.mean())
        pairs = zip(self._rest, self._signals, strict=True)
        self._room = [min(rest - signal.range[0], signal.range[1] - rest) for rest, signal in pairs]
        if self._room[0] <= 1e-3 * self._signals[0].span:
            self._examine_limit()
        if self._room[1] <= 1e-3 * self._signals[1].span:
            raise _Found("saturated", f"{self._y} rests at the end of its sensor's range")

    def step(self) -> None:
        size = min(_STEP * self._room[0], self._largest)
        for attempt in range(4):
            start = self._engine.recorder.length
            command, output = self._watch(size)
            self._responses = [trend.values - rest for trend, rest in zip((command, output), self._rest, strict=True)]
            peaks = [float(np.abs(response).max()) for response in self._responses]
            used = max((peaks[0] + size) / self._room[0], peaks[1] / self._room[1])
            blurs = [max(200 * trend.count, 20 * float(np.ptp(trend.late))) for trend in (command, output)]
            coarse = any(peak < blur for peak, blur in zip(peaks, blurs, strict=True))
            wanted = size / 8 if used > 0.95 else size
            if coarse and used < _ROOM / 3:
                wanted = min(size * min(_ROOM / used, 10), self._largest)
            if wanted == size or attempt == 3:
                break
            size = wanted
            # A loop that the step has tipped over does not come back, which shows here.
            self.rest()
        if peaks[0] <= _FLOOR * self._signals[0].span:
            cause = f"the device does not react to {self._y}" if peaks[1] else f"{self._u} does not move {self._y}"
            raise _Found("unresponsive", f"the loop is open: {cause}")
        self._responses = [response / size for response in self._responses]
        self._hisses = not command.quiet and command.hissing
        self._settling = max(command.settling_ticks, output.settling_ticks, 16)
        columns = self._engine.recorder.columns(start)
        others = (name for name in self._engine.wiring.sensors if name != self._y)
        self._one_sensor = not any(np.ptp(columns[name + MEASURED]) for name in others)

    def multisine(self) -> Multisine | None:
        """The best of a few attempts. Each one that falls short says what the next should change."""
        engine, best, least = self._engine, None, math.inf
        settling, periods, share, dither = self._settling, 1, 1.0, _DITHER
        noisy = self._hisses or (self._signals[1].noise > 0 and not self._one_sensor)
        for attempt in range(_ATTEMPTS):
            if (test := self._inject(settling, periods, share, dither)) is None:
                break
            if test.saturated:
                best, share = best or test, share / 3
                continue
            measured = estimate(engine.recorder.columns(), engine.wiring, test, engine.rig.sample_time)
            roughness = measured.roughness(*_AIM)
            stuck = roughness > 0.8 * least
            if roughness < least or best is None or best.saturated:
                best, least = test, roughness
            if least <= 1:
                break
            if dither == _DITHER and self._coarse:
                # The registers' rounding hides the controller wherever the plant passes little.
                settling, dither = 2 * settling, 10 * _DITHER
            elif stuck:
                # More time did not help, so this is distortion.
                share /= 4
            elif noisy and attempt % 2:
                periods *= 3
            else:
                settling *= 2
        return best

    def _inject(self, settling: int, periods: int, share: float, dither: float) -> Multisine | None:
        engine = self._engine
        period = 2 * fft.next_fast_len(max(math.ceil(1.25 * settling), 128), real=True)
        ticks, start = settling + periods * period, engine.recorder.length + settling
        if engine.recorder.length + ticks > self._end:
            return None
        random = random_stream(engine.seed, f"multisine {start}")
        wave = excitation(period, self._responses, random)
        rooms, peak = (self._room[0], *self._room), float(np.abs(wave.injection).max())
        fits = min(_ROOM * room / swing for room, swing in zip(rooms, wave.swings, strict=True) if swing)
        scale = share * min(fits, self._largest / peak)

        took = duration_text(ticks * engine.tick_s)
        engine.progress.say(f"Measuring margins with a multisine: {ticks:,} ticks, about {took}.")
        played = replace(
            self._held,
            ticks=ticks,
            injection=np.resize(scale * wave.injection, ticks),
            dither=np.resize(scale * dither * self._one_sensor * wave.dither, ticks),
            imperfect=(self._y,),
            # Noise that repeats with the period leaks into no other line, so it cancels exactly.
            draws=np.resize(random.standard_normal(period), ticks) if self._one_sensor else None,
        )
        engine.run(played, "multisine", ticks)
        columns = engine.recorder.columns(start)
        limited = [(COMMAND, self._signals[0]), (self._u, self._signals[0]), (self._y + MEASURED, self._signals[1])]
        saturated = any(_touches(columns[name], *signal.range) for name, signal in limited)
        saturated |= _flat_topped(columns[COMMAND], self._counts[0])
        return Multisine(start, period, periods, scale * peak, saturated, self._one_sensor)

    def _watch(self, injection: float, *, at_rest: bool = False) -> tuple[Trend, Trend]:
        """Hold an injection until the loop has settled. Looks come at growing intervals."""
        engine = self._engine
        start, horizon, undamped, astray = engine.recorder.length, float(_FIRST_LOOK), 0, 0
        while True:
            more = min(start + int(horizon), self._end) - engine.recorder.length
            engine.run(replace(self._held, ticks=max(more, 0), injection=injection), "settling")
            if (length := engine.recorder.length - start) < 16:
                raise _Found("undecided", "the loop had not settled within margins.max_ticks")
            _, output = trends = self._trends(start, at_rest)
            if self._settled(*trends) and (at_rest or has_played_out(*trends)):
                return trends
            undamped = undamped + 1 if self._oscillates(*trends) else 0
            astray = astray + 1 if self._running_away(output) else 0
            if undamped >= 2:
                raise _Found("unstable", f"{self._y} oscillates, and the oscillation does not die away")
            if astray >= 3 or (start + horizon >= self._end and output.accelerating and not output.quiet):
                raise _Found("unstable", f"{self._y} runs away")
            if start + horizon >= self._end:
                raise _Found("undecided", f"the loop had not settled after {length:,} ticks (margins.max_ticks)")
            horizon *= _GROWTH

    def _trends(self, start: int, at_rest: bool) -> tuple[Trend, Trend]:
        columns, trends = self._engine.recorder.columns(start), []
        outward = np.abs(columns[COMMAND] - np.mean(self._signals[0].range))
        if outward[-1] >= outward[len(outward) // 2]:
            # A command that winds up for ever has settled, as far as the plant can tell.
            columns[COMMAND] = np.clip(columns[COMMAND], *self._signals[0].range)
        for name, signal, count in zip((COMMAND, self._y), self._signals, self._counts, strict=True):
            tolerance = _AT_REST * signal.span if at_rest else _SETTLED * float(np.ptp(columns[name]))
            trends.append(Trend(columns[name], max(tolerance, _FLOOR * signal.span), count))
        return trends[0], trends[1]

    def _settled(self, command: Trend, output: Trend) -> bool:
        slight = all(np.ptp(t.late) < _SLIGHT * s.span for t, s in zip((command, output), self._signals, strict=True))
        return has_settled(command, output) or (slight and command.hissing and output.level)

    def _oscillates(self, command: Trend, output: Trend) -> bool:
        """A device's own noise shakes the output too. Noise that takes the actuator to a limit is no excuse."""
        if len(command.values) < _NOISE_SHOWS or (
            command.broad and not _touches(command.late, *self._signals[0].range)
        ):
            return False
        return command.undamped(*_UNDAMPED) or output.undamped(*_UNDAMPED)

    def _running_away(self, output: Trend) -> bool:
        beyond = np.abs(output.values - np.mean(self._signals[1].range)) - self._signals[1].span / 2
        *_, before, last = (part.max() for part in np.array_split(beyond, 4))
        return bool(last > max(before, 0) + 0.05 * self._signals[1].span)

    def _examine_limit(self) -> None:
        """At a limit, a controller either cannot reach the set point, or pushes away from it."""
        actuator, (command, output) = self._signals[0], self._rest
        inward = math.copysign(_STEP * actuator.span, np.mean(actuator.range) - command)
        # Past the limit, where the command cannot undo it.
        eased_by = self._held.levels[DISTURBANCE] + self._engine.rig.loop.gain * inward
        self._held = replace(self._held, levels=self._held.levels | {DISTURBANCE: eased_by})
        _, eased = self._watch(0.0)
        error = float(self._held.levels[SETPOINT]) - output
        if error * (eased.late.mean() - output) > 0 and abs(error) > 0.01 * self._signals[1].span:
            raise _Found("unstable", f"{self._u} is latched at a limit, driving {self._y} away from the set point")
        raise _Found("saturated", f"{self._u} rests at its limit. End the scenario at a set point within its reach")


def _touches(values: Column, low: float, high: float) -> bool:
    slack = 1e-6 * (high - low)
    return bool(values.min() <= low + slack or values.max() >= high - slack)


def _flat_topped(command: Column, count: float) -> bool:
    """A limit inside the device, which the rig file does not know of."""
    repeats = max(np.count_nonzero(command == extreme) for extreme in (command.min(), command.max()))
    return bool(repeats > max(8, len(command) // 100) and np.ptp(command) > 500 * count)
