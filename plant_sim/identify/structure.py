"""The choice of order and dead times, on signals of unit variance with a row a channel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from plant_sim.identify import DataError, moesp
from plant_sim.identify.dead_time import first_guesses, memory
from plant_sim.identify.output_error import Array, Candidate, bridged, complete, delayed, polish

MAX_ORDER = 8
_HORIZON = 15
_SAMPLES_A_PARAMETER = 10
_DELAY_COST = 2
"""In parameters."""
_WORTH = 1e-3
"""A larger model must gain this share of the output's spread: a tenth of a point of fit."""
_SECTION, _SECTION_SPANS = 4000, 20
"""The choice is made on this many samples, or on this many times the plant's response if that is more."""


@dataclass(frozen=True)
class Trial:
    model: Candidate
    cost: float
    delays: tuple[int, ...]

    @property
    def order(self) -> int:
        return len(self.model.A)


def samples_needed(order: int, inputs: int, outputs: int) -> int:
    return 4 * (order + 1) * (inputs + outputs + 1)


def best_model(
    u: Array, y: Array, order: int | None, delays: tuple[int, ...] | None, max_delay: int | None, refine: bool
) -> tuple[Candidate, tuple[int, ...]]:
    """(the model, its delays). Whichever of `order` and `delays` is None is chosen. The last fit is to all the data."""
    if order and delays is not None:
        return _Fitter(u, y, max(delays), refine).model(order, delays), delays
    samples = u.shape[1]
    longest = min(samples // 5 if max_delay is None else max_delay, samples // 2)
    guesses = first_guesses(u, bridged(y), longest)
    part = _liveliest(u, y, max(_SECTION, round(_SECTION_SPANS * min(guess.span for guess in guesses))))

    def fitter(delay: int) -> _Fitter:
        return _Fitter(u[:, part], y[:, part], delay, refine)

    if delays is None:
        first = fitter(max(max(guess.delays) for guess in guesses))
        start = min((first.fit(order or 2, guess.delays) for guess in guesses), key=lambda trial: trial.cost).delays
        search = fitter(min(round(1.2 * max(start)) + 2, longest))
        best = search.best_order(order, start, longest)
        if (needed := search.without_idle_delays(best).delays) != best.delays:
            search = fitter(min(round(1.2 * max(needed)) + 2, longest))
            best = search.best_order(order, needed, longest)
        best = search.latest(best, longest)
    else:
        best = fitter(max(delays)).best_order(order, delays, None)
    return _Fitter(u, y, max(best.delays), refine).model(best.order, best.delays, best.model), best.delays


def _liveliest(u: Array, y: Array, length: int) -> slice:
    """The stretch in which the stillest input moves most while outputs are measured, or all if none is fair."""
    if u.shape[1] < 1.5 * length:
        return slice(None)
    moves = np.cumsum(np.diff(u) ** 2 * np.isfinite(y[:, 1:]).all(axis=0), axis=1)
    shares = ((moves[:, length:] - moves[:, :-length]) / (moves[:, -1:] + 1e-300)).min(axis=0)
    first = int(shares.argmax())
    return slice(first, first + length) if shares[first] > 0.5 * length / u.shape[1] else slice(None)


class _Fitter:
    """The first `skipped` outputs are not fitted: through the dead times, they follow inputs from before the data."""

    def __init__(self, u: Array, y: Array, skipped: int, refine: bool) -> None:
        if np.isfinite(y[:, skipped:]).sum(axis=1).min() < samples_needed(1, len(u), len(y)) / 2:
            raise DataError(f"too few outputs were measured after the first {skipped} samples, which are dead time")
        self.u, self.y, self.skipped, self.refine = u, y[:, skipped:], skipped, refine
        self.filled, self.samples = bridged(self.y), self.y.shape[1]
        self.measured = np.isfinite(self.y).sum()
        # Free parameters a state: a pole, an initial value, and its gains less one for its scale.
        self.size = len(u) + len(y) + 1

    def model(self, order: int, delays: tuple[int, ...], near: Candidate | None = None) -> Candidate:
        """From MOESP's dynamics or from those of `near`, whichever start fits better."""
        u = self._felt(delays)
        room = self.samples // (4 * (len(u) + len(self.y)) + 2)
        directions = moesp.observability(u, self.filled, max(order + 1, min(_HORIZON, room)))
        starts = [moesp.dynamics(directions, order, len(self.y), self.samples), *(_grown(near, order) if near else [])]
        models = [complete(A, C, u, self.y) for A, C in starts]
        model = min(models, key=lambda model: model.cost(u, self.y)) if near else models[0]
        return polish(model, u, self.y) if self.refine else model

    def fit(self, order: int, delays: tuple[int, ...], near: Candidate | None = None) -> Trial:
        model = self.model(order, delays, near)
        return Trial(model, model.cost(self._felt(delays), self.y), delays)

    def best_order(self, order: int | None, delays: tuple[int, ...], longest: int | None) -> Trial:
        """Orders rise until two in a row gain nothing. With `longest`, each gets its own best dead times."""
        best = trial = self._walk(self.fit(order or 1, delays), longest)
        for n in () if order else range(2, MAX_ORDER + 1):
            if n > best.order + 2 or n * self.size * _SAMPLES_A_PARAMETER > self.measured:
                break
            trial = self._walk(self.fit(n, trial.delays, trial.model), longest)
            if self._is_better(trial, best, (n - best.order) * self.size):
                best = trial
        return best

    def without_idle_delays(self, best: Trial) -> Trial:
        """Among many delays, one always fits a short or drifting log by chance. A long one must beat none at all."""
        for i in range(len(self.u)):
            if best.delays[i] > best.order + 2:
                trial = self._with_delay(best, i, 0)
                best = best if self._is_better(best, trial, _DELAY_COST) else trial
        return best

    def latest(self, best: Trial, longest: int) -> Trial:
        """A model can spend its zeros on imitating dead time. Of delays that fit alike, the longest is the true one."""
        for i in range(len(self.u)):
            alike = best.cost * (1 + 8 / self.samples) + 1e-10
            for delay in range(best.delays[i] + 1, min(best.delays[i] + best.order, longest + 1)):
                trial = self._with_delay(best, i, delay)
                if trial.cost > alike:
                    break
                best = trial
        return best

    def _walk(self, best: Trial, longest: int | None) -> Trial:
        """Move each dead time for as long as the error falls, in strides that double."""
        if longest is None:
            return best
        for i in range(len(self.u)):
            tried, far = {best.delays[i]}, best.delays[i] // 16
            strides = [-far, -1, 1]
            while strides:
                stride = strides.pop(0)
                delay = min(max(best.delays[i] + stride, 0), longest)
                if delay in tried:
                    continue
                tried.add(delay)
                trial = self._with_delay(best, i, delay)
                if trial.cost < best.cost * (1 - 1 / self.samples):
                    best, strides = trial, [2 * stride, -far, far, -1, 1]
        return best

    def _felt(self, delays: tuple[int, ...]) -> Array:
        return delayed(self.u, delays)[:, self.skipped :]

    def _with_delay(self, trial: Trial, i: int, delay: int) -> Trial:
        return self.fit(trial.order, (*trial.delays[:i], delay, *trial.delays[i + 1 :]), trial.model)

    def _is_better(self, larger: Trial, smaller: Trial, added: int) -> bool:
        """Schwarz's criterion for `added` parameters, on as many samples as the larger's errors are independent."""
        if np.sqrt(smaller.cost) - np.sqrt(larger.cost) < _WORTH:
            return False
        kept = memory(np.nan_to_num(self.y - larger.model.run(self._felt(larger.delays)))) ** 2
        count = max(self.measured * (1 - kept) / (1 + kept), 8)
        return bool(count * np.log(smaller.cost / (larger.cost + 1e-300)) > added * np.log(count))


def _grown(model: Candidate, order: int) -> list[tuple[Array, Array]]:
    """Its (A, C), with one faster pole more if `order` asks for it. MOESP cannot see slow poles through heavy noise."""
    if len(model.A) == order:
        return [(model.A, model.C)]
    slowest = np.abs(np.linalg.eigvals(model.A)).max()
    C = np.column_stack([model.C, np.linalg.norm(model.C, axis=1)])
    return [(linalg.block_diag(model.A, slowest**faster), C) for faster in (3, 20)]
