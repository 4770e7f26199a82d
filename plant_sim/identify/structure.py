"""The choice of a model's structure: its order and its dead times.

Signals here have unit variance and a row a channel. Delays are in samples.
"""

from __future__ import annotations

import numpy as np

from plant_sim.identify import TINY
from plant_sim.identify.cross_validation import Recipe, best_recipe
from plant_sim.identify.dead_time import DelayGuess, first_guesses
from plant_sim.identify.fitter import Fitter, Trial
from plant_sim.identify.output_error import Array, Candidate, interpolate_gaps

# The choice takes many fits, so on a long log it is made on a section of this many samples.
_SECTION_SAMPLES = 4000
# For a slow plant the section is longer: this many times its response time.
_SECTION_RESPONSE_TIMES = 20
# The order at which rival guesses of the dead times are compared: that of the lags that made them.
_GUESS_ORDER = 2


def best_model(
    u: Array,
    y: Array,
    *,
    order: int | None,
    delays: tuple[int, ...] | None,
    max_delay: int | None,
    refine: bool,
    cross_validate: bool,
) -> tuple[Candidate, tuple[int, ...]]:
    """Choose whichever of `order` and `delays` is None, and return the fit to all the data with its delays."""
    if order and delays is not None:
        return Fitter(u, y, max(delays), refine).fit_model(order, delays), delays

    samples = u.shape[1]
    if max_delay is None:
        max_delay = samples // 5
    max_delay = min(max_delay, samples // 2)
    guesses = first_guesses(u, interpolate_gaps(y), max_delay)

    response_time = min(guess.response_time for guess in guesses)
    section = _best_excited_section(u, y, max(_SECTION_SAMPLES, round(_SECTION_RESPONSE_TIMES * response_time)))
    if delays is None:
        best = _choose_delays(u[:, section], y[:, section], guesses, order=order, max_delay=max_delay, refine=refine)
    else:
        best = Fitter(u[:, section], y[:, section], max(delays), refine).search_orders(order, delays, max_delay=None)

    if cross_validate:
        searched = Recipe(best.order, best.delays, start=best.model)
        recipe = best_recipe(u[:, section], y[:, section], searched, keep_order=order is not None)
        if recipe is not searched:
            return recipe.fit(u, y), recipe.delays
    model = Fitter(u, y, max(best.delays), refine).fit_model(best.order, best.delays, near=best.model)
    return model, best.delays


def _choose_delays(
    u: Array, y: Array, guesses: list[DelayGuess], *, order: int | None, max_delay: int, refine: bool
) -> Trial:
    """Search for the dead times from the better guess, and for the order too if that is None."""

    def fitter_around(delays: tuple[int, ...]) -> Fitter:
        # Skip somewhat more than the longest delay, since the search may lengthen it.
        skipped = min(round(1.2 * max(delays)) + 2, max_delay)
        return Fitter(u, y, skipped, refine)

    longest_guess = max(max(guess.delays) for guess in guesses)
    fitter = Fitter(u, y, longest_guess, refine)
    trials = [fitter.fit_trial(order or _GUESS_ORDER, guess.delays) for guess in guesses]
    first_delays = min(trials, key=lambda trial: trial.cost).delays

    fitter = fitter_around(first_delays)
    best = fitter.search_orders(order, first_delays, max_delay)

    needed_delays = fitter.drop_chance_delays(best).delays
    if needed_delays != best.delays:
        fitter = fitter_around(needed_delays)
        best = fitter.search_orders(order, needed_delays, max_delay)
    return fitter.lengthen_delays(best, max_delay)


def _best_excited_section(u: Array, y: Array, length: int) -> slice:
    """Find the `length` samples in which the stillest input moves most while the outputs are measured.

    The result is all the data if that is little longer, or if no section has half its fair share of every input's
    movement.
    """
    samples = u.shape[1]
    if samples < 1.5 * length:
        return slice(None)
    outputs_measured = np.isfinite(y[:, 1:]).all(axis=0)
    movement = np.cumsum(np.diff(u) ** 2 * outputs_measured, axis=1)
    # A row an input, and a column for each sample at which a section could start.
    shares = (movement[:, length:] - movement[:, :-length]) / (movement[:, -1:] + TINY)
    stillest_share = shares.min(axis=0)
    first = int(stillest_share.argmax())
    if stillest_share[first] > 0.5 * length / samples:
        return slice(first, first + length)
    return slice(None)
