"""The choice of a state-space model's order, and of how far to refine it, by data that was not fitted.

A free run that is fitted to convergence also fits the disturbances, often with a pole near 1 that then drifts. So each
recipe is fitted with one block of the outputs hidden, and scored on that block, for several blocks in turn.

Signals here have unit variance and a row a channel. Delays are in samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plant_sim.identify import moesp
from plant_sim.identify.comparison import MIN_IMPROVEMENT
from plant_sim.identify.fitter import MAX_ORDER, subspace_horizon
from plant_sim.identify.least_squares import MAX_STEPS, fit_gains, refine_model
from plant_sim.identify.output_error import Array, Candidate, delayed, interpolate_gaps

# The data is cut into this many blocks. The first is never hidden, since it alone shows the initial state.
_BLOCKS = 4
# A refinement is scored after each of these numbers of steps.
_STEP_COUNTS = (1, 2, 4, 8)
# A hidden block tests a mode only if it lasts this many of its time constants. A slower mode bridges the block from
# both sides, so refinement can bend it to the drift unseen. A refined model that has one must halve the error.
_TIMES_SHOWN = 3
_UNTESTED_MODE_COST = 2


@dataclass(frozen=True)
class Recipe:
    """How to fit a model."""

    order: int
    delays: tuple[int, ...]
    steps: int = 0
    """The most steps of refinement."""
    start: Candidate | None = None
    """The model whose A and C it starts from. If None, they are MOESP's."""

    def fit(self, u: Array, y: Array) -> Candidate:
        """Fit all the data."""
        skipped = max(self.delays)
        late = delayed(u, self.delays)[:, skipped:]
        return refine_model(fit_gains(*self.dynamics(u, y), late, y[:, skipped:]), late, y[:, skipped:], self.steps)

    def dynamics(self, u: Array, y: Array) -> moesp.Dynamics:
        """Return the A and C to start from."""
        if self.start is not None:
            return moesp.Dynamics(self.start.A, self.start.C)
        skipped = max(self.delays)
        late = delayed(u, self.delays)[:, skipped:]
        horizon = subspace_horizon(self.order, len(u) + len(y), late.shape[1])
        directions = moesp.observability(late, interpolate_gaps(y[:, skipped:]), horizon)
        return moesp.dynamics(directions, self.order, len(y), late.shape[1])


def best_recipe(u: Array, y: Array, searched: Recipe, keep_order: bool) -> Recipe:
    """Choose between a model that was fitted to convergence and plain subspace estimates, refined for a few steps.

    Args:
        u: The inputs.
        y: The outputs, NaN where they were not measured.
        searched: The fit whose order and dead times Schwarz's criterion chose. It stands unless another is better.
            The others are tried with its dead times, and with none.
        keep_order: Whether the others must have its order too.
    """
    scorer = _Scorer(u, y, skipped=max(searched.delays))
    if not scorer.has_blocks:
        return searched
    orders = [searched.order] if keep_order else range(1, MAX_ORDER + 1)
    delay_choices = dict.fromkeys([(0,) * len(u), searched.delays])
    recipes = [Recipe(order, delays) for order in orders for delays in delay_choices]
    plain = _simplest({recipe: scorer.errors(recipe, (0,))[0] for recipe in recipes})
    counts = (0, *_STEP_COUNTS)
    refined = [replace(plain, steps=count) for count in counts]
    errors = dict(zip(refined, scorer.errors(plain, counts), strict=True))
    rival = _simplest(errors)
    (searched_error,) = scorer.errors(searched, (MAX_STEPS,))
    return rival if errors[rival] < searched_error - MIN_IMPROVEMENT else searched


def _simplest(errors: dict[Recipe, float]) -> Recipe:
    """Return the first recipe that is about as good as the best."""
    least = min(errors.values())
    return next(recipe for recipe, error in errors.items() if error <= least + MIN_IMPROVEMENT)


class _Scorer:
    """Scores recipes on the same hidden blocks, which come after the first `skipped` samples."""

    def __init__(self, u: Array, y: Array, skipped: int) -> None:
        self._u = u
        self._y = y
        self._skipped = skipped
        blocks = np.array_split(np.arange(y.shape[1] - skipped), _BLOCKS)[1:]
        self._blocks = [block for block in blocks if np.isfinite(y[:, skipped + block]).any(axis=1).all()]

    @property
    def has_blocks(self) -> bool:
        """Whether enough blocks have every output, so that one can be hidden and another fitted."""
        return len(self._blocks) > 1

    def errors(self, recipe: Recipe, step_counts: tuple[int, ...]) -> list[float]:
        """Compute the RMS error on hidden data, averaged over outputs and blocks, after each rising count of steps."""
        u = delayed(self._u, recipe.delays)[:, self._skipped :]
        y = self._y[:, self._skipped :]
        A, C = recipe.dynamics(self._u, self._y)
        errors = np.zeros(len(step_counts))
        for block in self._blocks:
            shown = y.copy()
            shown[:, block] = np.nan
            model = fit_gains(A, C, u, shown)
            for position, more_steps in enumerate(np.diff(step_counts, prepend=0)):
                model = refine_model(model, u, shown, int(more_steps))
                hidden_error = (y - model.run(u))[:, block]
                error = np.sqrt(np.nanmean(hidden_error**2, axis=1)).mean()
                outlasts_block = np.abs(np.linalg.eigvals(model.A)).max() > np.exp(-_TIMES_SHOWN / len(block))
                may_follow_drift = outlasts_block and step_counts[position] > 0
                errors[position] += error * (_UNTESTED_MODE_COST if may_follow_drift else 1) / len(self._blocks)
        return list(errors)
