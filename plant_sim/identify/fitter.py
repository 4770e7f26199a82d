"""Fits of one stretch of data at many orders and dead times, and the local searches among them.

Signals here have unit variance and a row a channel. Delays are in samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from plant_sim.identify import TINY, DataError, moesp
from plant_sim.identify.comparison import MIN_IMPROVEMENT
from plant_sim.identify.dead_time import lag_one_autocorrelation
from plant_sim.identify.least_squares import fit_gains, refine_model
from plant_sim.identify.output_error import Array, Candidate, delayed, interpolate_gaps

# The highest order that the search tries. A caller may ask for a higher one.
MAX_ORDER = 8
# MOESP looks this many samples into the past and the future, if the data is long enough.
_HORIZON = 15
# An order is tried only if each of its parameters has this many measured samples, lest it fit the noise.
_SAMPLES_PER_PARAMETER = 10
# A dead time counts as this many parameters, since it is the best of many that were tried.
_PARAMETERS_PER_DELAY = 2
# Two fits are alike if their sums of squares differ by no more than this many samples' worth of error.
_ALIKE_SAMPLES = 8
# However coloured the errors are, they count as this many independent samples, so that the penalty stays positive.
_MIN_INDEPENDENT_SAMPLES = 8
# A pole that is added to a model is tried at these multiples of the speed of its slowest.
_NEW_POLE_SPEEDS = (3, 20)


@dataclass(frozen=True)
class Trial:
    """A fitted model, its mean squared error, and the dead times that it was fitted with."""

    model: Candidate
    cost: float
    delays: tuple[int, ...]

    @property
    def order(self) -> int:
        """The number of states, dead times apart."""
        return len(self.model.A)


def samples_needed(order: int, inputs: int, outputs: int) -> int:
    """Count the samples that each signal needs for a model of this size."""
    return 4 * (order + 1) * (inputs + outputs + 1)


def subspace_horizon(order: int, signals: int, samples: int) -> int:
    """Choose how many samples MOESP looks into the past and the future."""
    longest_horizon = samples // (4 * signals + 2)
    return max(order + 1, min(_HORIZON, longest_horizon))


class Fitter:
    """Fits models to the same samples, so that their costs can be compared.

    Args:
        u: The inputs.
        y: The outputs, which are NaN where they were not measured.
        skipped: The outputs of this many first samples are not fitted. Through the dead times, they follow inputs
            from before the data.
        refine: Whether to refine each subspace estimate by Levenberg-Marquardt steps.

    Raises:
        DataError: Too few outputs are left.
    """

    def __init__(self, u: Array, y: Array, skipped: int, refine: bool) -> None:
        self._u = u
        self._y = y[:, skipped:]
        self._skipped = skipped
        self._refine = refine
        measured = np.isfinite(self._y)
        if measured.sum(axis=1).min() < samples_needed(1, len(u), len(y)) / 2:
            raise DataError(f"too few outputs were measured after the first {skipped} samples, which are dead time")
        self._y_without_gaps = interpolate_gaps(self._y)
        self._samples = self._y.shape[1]
        self._measured_count = measured.sum()
        # A state has a pole, an initial value, and its gains less one for its scale.
        self._parameters_per_state = len(u) + len(y) + 1

    def fit_model(self, order: int, delays: tuple[int, ...], near: Candidate | None = None) -> Candidate:
        """Fit a model, starting from MOESP's dynamics or from those of `near`, whichever fits better."""
        u = self._delayed_inputs(delays)
        horizon = subspace_horizon(order, len(u) + len(self._y), self._samples)
        directions = moesp.observability(u, self._y_without_gaps, horizon)
        A, C = moesp.dynamics(directions, order, len(self._y), self._samples)
        model = fit_gains(A, C, u, self._y)
        if near is not None:
            rivals = [fit_gains(start.A, start.C, u, self._y) for start in _starts_from(near, order)]
            model = min([model, *rivals], key=lambda candidate: candidate.cost(u, self._y))
        return refine_model(model, u, self._y) if self._refine else model

    def fit_trial(self, order: int, delays: tuple[int, ...], near: Candidate | None = None) -> Trial:
        """Fit a model as `fit_model` does, and score it."""
        model = self.fit_model(order, delays, near)
        return Trial(model, model.cost(self._delayed_inputs(delays), self._y), delays)

    def search_orders(self, order: int | None, delays: tuple[int, ...], max_delay: int | None) -> Trial:
        """Raise the order until two in a row gain nothing, or fit only `order` if that is given.

        With `max_delay`, each order gets its own best dead times, searched from `delays`.
        """
        trial = self._search_delays(self.fit_trial(order or 1, delays), max_delay)
        if order:
            return trial
        best = trial
        for next_order in range(2, MAX_ORDER + 1):
            parameters = next_order * self._parameters_per_state
            if next_order > best.order + 2 or parameters * _SAMPLES_PER_PARAMETER > self._measured_count:
                break
            trial = self._search_delays(self.fit_trial(next_order, trial.delays, trial.model), max_delay)
            added_parameters = (next_order - best.order) * self._parameters_per_state
            if self._is_better(trial, best, added_parameters):
                best = trial
        return best

    def drop_chance_delays(self, best: Trial) -> Trial:
        """Set to zero each long dead time that does not beat having none.

        Among many delays, one always fits a short or drifting log by chance.
        """
        for i in range(len(self._u)):
            if best.delays[i] > best.order + 2:
                undelayed = self._refit_with_delay(best, i, 0)
                if not self._is_better(best, undelayed, _PARAMETERS_PER_DELAY):
                    best = undelayed
        return best

    def lengthen_delays(self, best: Trial, max_delay: int) -> Trial:
        """Lengthen each dead time for as long as the fit stays alike.

        A model can spend its zeros on imitating dead time. Of delays that fit alike, the longest is the true one.
        """
        for i in range(len(self._u)):
            highest_cost = best.cost * (1 + _ALIKE_SAMPLES / self._samples) + 1e-10
            for delay in range(best.delays[i] + 1, min(best.delays[i] + best.order, max_delay + 1)):
                trial = self._refit_with_delay(best, i, delay)
                if trial.cost > highest_cost:
                    break
                best = trial
        return best

    def _search_delays(self, best: Trial, max_delay: int | None) -> Trial:
        """Move each dead time for as long as the error falls: a pattern search, in strides that double."""
        if max_delay is None:
            return best
        for i in range(len(self._u)):
            tried = {best.delays[i]}
            long_stride = best.delays[i] // 16
            strides = [-long_stride, -1, 1]
            while strides:
                stride = strides.pop(0)
                delay = min(max(best.delays[i] + stride, 0), max_delay)
                if delay in tried:
                    continue
                tried.add(delay)
                trial = self._refit_with_delay(best, i, delay)
                if trial.cost < best.cost * (1 - 1 / self._samples):
                    best = trial
                    strides = [2 * stride, -long_stride, long_stride, -1, 1]
        return best

    def _delayed_inputs(self, delays: tuple[int, ...]) -> Array:
        return delayed(self._u, delays)[:, self._skipped :]

    def _refit_with_delay(self, trial: Trial, input_index: int, delay: int) -> Trial:
        delays = list(trial.delays)
        delays[input_index] = delay
        return self.fit_trial(trial.order, tuple(delays), trial.model)

    def _is_better(self, larger: Trial, smaller: Trial, added_parameters: int) -> bool:
        """Apply Schwarz's criterion (BIC), on as many samples as the larger model's errors are independent."""
        if np.sqrt(smaller.cost) - np.sqrt(larger.cost) < MIN_IMPROVEMENT:
            return False
        errors = np.nan_to_num(self._y - larger.model.run(self._delayed_inputs(larger.delays)))
        # The effective sample size for the variance of a first-order autoregression.
        r_squared = lag_one_autocorrelation(errors) ** 2
        independent = max(self._measured_count * (1 - r_squared) / (1 + r_squared), _MIN_INDEPENDENT_SAMPLES)
        evidence = independent * np.log(smaller.cost / (larger.cost + TINY))
        penalty = added_parameters * np.log(independent)
        return bool(evidence > penalty)


def _starts_from(model: Candidate, order: int) -> list[moesp.Dynamics]:
    """List the model's own dynamics, with one faster pole more if `order` asks for it.

    These compete with MOESP's, which cannot see slow poles through heavy noise.
    """
    if len(model.A) == order:
        return [moesp.Dynamics(model.A, model.C)]
    slowest_pole = np.abs(np.linalg.eigvals(model.A)).max()
    C = np.column_stack([model.C, np.linalg.norm(model.C, axis=1)])
    return [moesp.Dynamics(linalg.block_diag(model.A, slowest_pole**speed), C) for speed in _NEW_POLE_SPEEDS]
