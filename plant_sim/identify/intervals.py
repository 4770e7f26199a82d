"""Confidence intervals for a fitted model's gain, lags and dead time.

The model is linearised in its parameters, and its residual is regressed on them under autoregressive noise. That gives
their covariance. It also gives a step, to where a fit that knew the noise's colour would lie. The step is nil for
white noise, and is large under drift, feedback or a wrong structure. So each interval is widened by it.
In a log with few moves, an interval also covers what `drift` finds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from plant_sim.identify import TINY
from plant_sim.identify.drift import reach_under_drift
from plant_sim.identify.noise import CONFIDENCE, spectrum_degrees
from plant_sim.identify.output_error import Array, delayed, state_responses
from plant_sim.identify.process_fit import Experiment, ProcessFit, model_with_shape, offset_rows, shape_of
from plant_sim.identify.regression import Regression, generalised_least_squares
from plant_sim.linear import LinearModel, delay_samples

# The log determines a gain if the interval is within this factor of the estimate: the 6 dB that a loop must bear.
DETERMINED_FACTOR = 2.0

# Derivatives are taken over this change of the model's shape.
_SHAPE_STEP = 1e-4
# The confidence ellipse of two lags is followed at this many points.
_ELLIPSE_POINTS = 32
# The logarithm of a lag is taken to be uncertain by no more than this, so that its exponential stays finite.
_WIDEST_LOGARITHM = 30.0
# The mean frequency of a regressor is found on this many frequencies, spaced by logarithm.
_FREQUENCIES = 40


class Interval(NamedTuple):
    """An estimate, and the range that holds the true value with the confidence `CONFIDENCE`."""

    value: float
    low: float
    high: float

    @property
    def has_sign(self) -> bool:
        """Whether it excludes zero."""
        return self.low > 0 or self.high < 0

    @property
    def relative_error(self) -> float:
        """The distance to the farther end, as a share of the estimate."""
        return max(self.high - self.value, self.value - self.low) / abs(self.value)

    @property
    def factor(self) -> float:
        """The largest factor by which an end differs from the estimate. It is infinite if the sign is in doubt."""
        if not self.has_sign:
            return math.inf
        ratios = (self.low / self.value, self.high / self.value)
        return max(max(ratios), 1 / min(ratios))

    @property
    def is_determined(self) -> bool:
        """Whether both ends are within `DETERMINED_FACTOR` of the estimate."""
        return self.factor <= DETERMINED_FACTOR

    def covering(self, other: Interval) -> Interval:
        """Return this estimate with an interval that holds the other's too."""
        return Interval(self.value, min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True)
class ProcessIntervals:
    """The interval of each parameter of a `ProcessModel`."""

    gain: Interval
    dead_time_s: Interval
    time_constants_s: tuple[Interval, ...]


def process_intervals(data: Experiment, fit: ProcessFit, has_few_moves: bool) -> ProcessIntervals:
    """Compute the intervals of a process model that was fitted to `data`. With few moves, drift is allowed for."""
    model = fit.model
    dt = data.sample_time_s
    shape = shape_of(model, dt)
    run = fit.run(data.u, dt)
    sensitivities = [replace(model, gain=1.0).response(data.u, dt)]
    for step in _SHAPE_STEP * np.eye(len(shape)):
        moved = replace(fit, model=model_with_shape(model.structure, shape + step, dt, model.gain))
        sensitivities.append((moved.run(data.u, dt) - run) / _SHAPE_STEP)
    regressors = np.vstack([sensitivities, offset_rows(model, fit.starts_steady, len(run), dt)])
    regression = _regress(regressors, data.y - run, has_few_moves)

    unit = np.eye(len(regressors))
    delay_reach_s = dt * regression.reach(unit[1])
    dead_time_s = Interval(
        model.dead_time_s, max(model.dead_time_s - delay_reach_s, 0.0), model.dead_time_s + delay_reach_s
    )
    gain_reach = regression.reach(unit[0])
    if model.structure.integrates:
        gain = Interval(model.gain, model.gain - gain_reach, model.gain + gain_reach)
    else:
        # The slope, gain over lag sum, is often known where neither is. It keeps the gain from zero.
        slope_reach = regression.reach(unit[0] - model.gain * unit[2])
        gain = _steady_gain_interval(model.gain, gain_reach, slope_reach)
    return ProcessIntervals(gain, dead_time_s, _lag_intervals(fit, dt, regression))


def steady_gain_interval(model: LinearModel, u: Array, y: Array, run: Array, has_few_moves: bool) -> Interval:
    """Compute the interval of a sampled state-space model's steady gain, from its first input to its first output.

    Args:
        model: Stable, with no feedthrough.
        u: The inputs that it was fitted to, with a row an input.
        y: Its first output as measured, NaN in gaps.
        run: That output's free run.
        has_few_moves: Whether the inputs move so seldom that a drift could pass for their effect.
    """
    A, B, c = model.system.A, model.system.B, model.system.C[0]
    inputs = delayed(u - u.mean(axis=1, keepdims=True), tuple(delay_samples(model)))
    # Feeding the output back into the states, as A + l·c does, can move the poles anywhere. So it stands for all of A.
    signals = np.vstack([inputs, np.nan_to_num(run - np.nanmean(run))])
    first_known = int(np.isfinite(run).argmax())
    drives = np.vstack([np.eye(1, len(y), first_known), np.pad(signals, ((0, 0), (1, 0)))[:, :-1]])
    regressors = np.vstack([state_responses(A, c, drives), np.ones(len(y))])

    steady_output_by_state = np.linalg.solve((np.eye(len(A)) - A).T, c)
    gain = float(steady_output_by_state @ B[:, 0])
    steady_drives = np.zeros(len(drives))
    steady_drives[1] = 1.0
    steady_drives[-1] = gain
    gradient = np.append(np.outer(steady_output_by_state, steady_drives), 0.0)
    return _steady_gain_interval(gain, _regress(regressors, y - run, has_few_moves).reach(gradient))


@dataclass(frozen=True)
class _Linearised:
    """A residual's regression on a model's sensitivities, which are the rows of `regressors`."""

    regressors: Array
    residual: Array
    fit: Regression
    has_few_moves: bool

    def reach(self, gradient: Array) -> float:
        """Compute how far the truth may be from the estimate, for the function of the parameters with this gradient."""
        deviation = math.sqrt(max(float(gradient @ self.fit.covariance @ gradient), 0.0))
        reach = float(abs(gradient @ self.fit.weights) + self._quantile(gradient) * deviation)
        return max(reach, reach_under_drift(self.regressors, self.residual, gradient)) if self.has_few_moves else reach

    def _quantile(self, gradient: Array) -> float:
        """Compute Student's t, for as many degrees of freedom as the noise's power has where it matters."""
        influence = gradient @ self.fit.covariance @ self.regressors
        power = np.abs(np.fft.rfft(influence)) ** 2 + TINY
        # Frequencies that split the influence's power into equal parts.
        parts = np.searchsorted(power.cumsum(), (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * power.sum())
        degrees = spectrum_degrees(self.fit.degrees, self.fit.taps, 2 * np.pi * parts / len(influence))
        return float(special.stdtrit(1 / np.mean(1 / degrees), (1 + CONFIDENCE) / 2))


def _regress(regressors: Array, residual: Array, has_few_moves: bool) -> _Linearised:
    seen = np.isfinite(residual)
    regressors = regressors[:, seen]
    residual = residual[seen]
    return _Linearised(regressors, residual, generalised_least_squares(regressors, residual), has_few_moves)


def _steady_gain_interval(gain: float, reach: float, slope_reach: float = math.inf) -> Interval:
    """Cover both the gain's linear interval and its reciprocal's.

    An unfinished response shows its slope and its curvature. The gain is their ratio, and its reciprocal is what the
    data is linear in. If that may be zero, the gain has no upper limit.

    Args:
        gain: The estimate.
        reach: The half-width of its linear interval.
        slope_reach: That of the slope's, scaled as if the slope were the gain.
    """
    size = abs(gain)
    nearest = size - reach
    farthest = size**2 / nearest if nearest > 0 else math.inf
    if slope_reach < size:
        # The least slope over the greatest curvature.
        nearest = max(nearest, size * (size - slope_reach) / (size + reach + slope_reach))
    return Interval(gain, nearest, farthest) if gain > 0 else Interval(gain, -farthest, -nearest)


def _lag_intervals(fit: ProcessFit, sample_time_s: float, regression: _Linearised) -> tuple[Interval, ...]:
    """Follow the edge of the lags' confidence region, and take the least and the most of each time constant on it."""
    model = fit.model
    count = model.structure.lag_count
    if not count:
        return ()
    lags = slice(2, 2 + count)
    variances, axes = np.linalg.eigh(regression.fit.covariance[lags, lags])
    # The region is scaled so that it reaches as far in the lag sum as that one's own interval.
    lag_sum_deviation = math.sqrt(regression.fit.covariance[lags.start, lags.start]) + TINY
    radius = regression.reach(np.eye(len(regression.regressors))[lags.start]) / lag_sum_deviation
    turn = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
    circle = np.array([np.cos(turn), np.sin(turn)])[:count]
    changes = radius * (axes * np.sqrt(np.maximum(variances, 0))) @ circle

    shape = shape_of(model, sample_time_s)
    extremes = np.array(
        [
            model_with_shape(model.structure, shape + np.append(0.0, change), sample_time_s).time_constants_s
            for change in np.clip(changes, -_WIDEST_LOGARITHM, _WIDEST_LOGARITHM).T
        ]
    )
    return tuple(
        Interval(value, min(value, float(found.min())), max(value, float(found.max())))
        for value, found in zip(model.time_constants_s, extremes.T, strict=True)
    )
