"""Least-squares fits of process models to one input and one output, and the choice among them.

The gain, the level and the initial state enter linearly, and are solved for at each step. The search is over the
rest, the model's "shape": its dead time in samples, the logarithm of its lag sum in samples, and that of its lag ratio.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from plant_sim.identify import TINY
from plant_sim.identify.comparison import is_clearly_better
from plant_sim.identify.dead_time import explained_by_delay
from plant_sim.identify.output_error import Array, interpolate_gaps
from plant_sim.identify.process_model import ProcessModel, Structure

# A lag shorter than this many samples is over between two of them.
_SHORTEST_LAG = 0.05
# A lag longer than this many logs is an integrator.
_LONGEST_LAG = 100
# The lag ratio lies between these: from a second lag that is a thousandth of the first, to a damping of 0.05.
_LAG_RATIOS = (1e-3, 100.0)
# The first guess tries this many lags for each factor of e.
_GUESSES_PER_E_FOLD = 2.5
# A second lag starts at this share of the first, and is taken out of the dead time.
_FIRST_LAG_RATIO = 0.15
# A search ends when a step lowers the sum of squares by less than this many samples' worth.
_TOLERANCE_SAMPLES = 0.01
# It gives up after this many steps, which bounds its time.
_MAX_STEPS = 40


@dataclass(frozen=True)
class Experiment:
    """One input and one output, as a process model is fitted to them."""

    u: Array
    """The input, less its value before the first sample."""
    y: Array
    """The output, which is NaN where it is not to be fitted."""
    sample_time_s: float


@dataclass(frozen=True)
class ProcessFit:
    """A process model, and how it meets the data."""

    model: ProcessModel
    starts_steady: bool
    """Whether the process is taken to be in steady state at the first sample. If not, its state is fitted."""
    offsets: Array
    """The output's level, and then how much it has of each of the model's transients."""

    @property
    def parameter_count(self) -> int:
        """How many numbers were fitted."""
        return 2 + self.model.structure.lag_count + len(self.offsets)

    def run(self, u: Array, sample_time_s: float) -> Array:
        """Simulate the output from the first sample. `u` is as in `Experiment`, and may go on for longer."""
        rows = offset_rows(self.model, self.starts_steady, len(u), sample_time_s)
        return np.asarray(self.model.response(u, sample_time_s) + self.offsets @ rows)


def offset_rows(model: ProcessModel, starts_steady: bool, samples: int, sample_time_s: float) -> Array:
    """Stack what the output may hold apart from the response: a level and, unless it starts steady, transients."""
    return np.array([np.ones(samples), *([] if starts_steady else model.transients(samples, sample_time_s))])


def shape_of(model: ProcessModel, sample_time_s: float) -> Array:
    """Return the numbers that the search is over."""
    lag_terms = [model.lag_sum_s / sample_time_s, model.lag_ratio][: model.structure.lag_count]
    return np.array([model.dead_time_s / sample_time_s, *np.log(lag_terms)])


def model_with_shape(structure: Structure, shape: Array, sample_time_s: float, gain: float = 1.0) -> ProcessModel:
    """Undo `shape_of`."""
    lag_terms = np.exp(shape[1:]) * [sample_time_s, 1.0][: structure.lag_count]
    return ProcessModel(structure, gain, float(shape[0]) * sample_time_s, *lag_terms.tolist())


def first_guesses(data: Experiment, max_delay: int) -> list[ProcessModel]:
    """Guess a first-order model and an integrator, trying every dead time up to `max_delay` samples.

    Each is guessed twice: from the output, and from its changes, which a drift or an initial transient cannot mislead.
    """
    samples = len(data.u)
    y = interpolate_gaps(data.y[None])[0]
    lags = np.geomspace(0.4, samples, round(_GUESSES_PER_E_FOLD * math.log(samples)) + 2)
    families = (
        [ProcessModel(Structure.FIRST_ORDER, 1.0, 0.0, lag * data.sample_time_s) for lag in lags.tolist()],
        [ProcessModel(Structure.INTEGRATOR, 1.0, 0.0)],
    )
    guesses = []
    for models in families:
        for differenced in (False, True):
            explained = np.array([_explained(model, data, y, max_delay, differenced) for model in models])
            best, delay = divmod(int(explained.argmax()), max_delay + 1)
            guesses.append(replace(models[best], dead_time_s=delay * data.sample_time_s))
    return list(dict.fromkeys(guesses))


def fit_every_structure(data: Experiment, guesses: list[ProcessModel]) -> list[ProcessFit]:
    """Fit each structure twice: from a steady start, and with its initial state free."""
    fits = []
    for starts_steady in (True, False):
        first_order = _best_from(data, [guess for guess in guesses if not guess.structure.integrates], starts_steady)
        integrator = _best_from(data, [guess for guess in guesses if guess.structure.integrates], starts_steady)

        lagged = first_order.model
        shorter_s = max(lagged.dead_time_s - _FIRST_LAG_RATIO * lagged.lag_sum_s, lagged.dead_time_s / 2)
        two_lags = ProcessModel(Structure.SECOND_ORDER, 1.0, shorter_s, lagged.lag_sum_s, _FIRST_LAG_RATIO)
        half_s = integrator.model.dead_time_s / 2
        lagged_integrator = ProcessModel(Structure.INTEGRATOR_AND_LAG, 1.0, half_s, half_s + data.sample_time_s / 2)
        fits += [integrator, first_order]
        fits += [_best_from(data, [guess], starts_steady) for guess in (lagged_integrator, two_lags)]
    return fits


def simplest_adequate(data: Experiment, fits: list[ProcessFit]) -> ProcessFit:
    """Choose the fit with the fewest parameters that the data cannot tell from any better one."""
    runs = [(fit, fit.run(data.u, data.sample_time_s)) for fit in fits]
    runs.sort(key=lambda pair: (pair[0].parameter_count, np.nansum((data.y - pair[1]) ** 2)))
    for position, (fit, run) in enumerate(runs):
        if not any(
            is_clearly_better(data.y, rival_run, run, max(rival.parameter_count - fit.parameter_count, 1))
            for rival, rival_run in runs[position + 1 :]
        ):
            break
    return fit


def _explained(model: ProcessModel, data: Experiment, y: Array, max_delay: int, differenced: bool) -> Array:
    """Compute how much of the sum of squares of `y`, or of its changes, a model explains at each delay."""
    response = model.response(data.u, data.sample_time_s)
    if differenced:
        response = np.diff(response)
        y = np.diff(y)
    terms = np.array([response / (response.std() + TINY), np.zeros(len(y))])
    return explained_by_delay(terms, (y - y.mean())[None], max_delay)


def _best_from(data: Experiment, guesses: list[ProcessModel], starts_steady: bool) -> ProcessFit:
    """Search from each guess, all of one structure, and return the best fit."""
    structure = guesses[0].structure
    samples = len(data.y)
    seen = np.isfinite(data.y)
    mean = data.y[seen].mean()
    spread = data.y[seen].std()
    target = (data.y[seen] - mean) / spread

    def solve(shape: Array) -> tuple[Array, Array]:
        """Return the gain and the offsets, and the residual."""
        model = model_with_shape(structure, shape, data.sample_time_s)
        offsets = offset_rows(model, starts_steady, samples, data.sample_time_s)
        rows = np.vstack([model.response(data.u, data.sample_time_s), offsets])[:, seen]
        gram = rows @ rows.T
        # A row that has died away before the first fitted sample is left at zero.
        scale = np.sqrt(np.where(np.diag(gram) > 1e-60, np.diag(gram), np.inf))
        weights = np.linalg.lstsq(gram / np.outer(scale, scale), rows @ target / scale, rcond=1e-12)[0] / scale
        return weights, target - weights @ rows

    limits = np.array([(0.0, samples - 2.0), np.log([_SHORTEST_LAG, _LONGEST_LAG * samples]), np.log(_LAG_RATIOS)])
    lowest, highest = np.transpose(limits[: 1 + structure.lag_count])
    searches = []
    for guess in guesses:
        # Half a sample inside the limits, since a search that starts on one hardly leaves it.
        start = np.clip(shape_of(guess, data.sample_time_s), lowest + 0.5, highest - 0.5)
        searches.append(
            optimize.least_squares(
                lambda shape: solve(shape)[1],
                start,
                bounds=(lowest, highest),
                x_scale="jac",
                ftol=_TOLERANCE_SAMPLES / samples,
                max_nfev=_MAX_STEPS,
            )
        )
    shape = min(searches, key=lambda search: search.cost).x
    gain, *offsets = spread * solve(shape)[0]
    offsets[0] += mean
    model = model_with_shape(structure, shape, data.sample_time_s, float(gain))
    return ProcessFit(model, starts_steady, np.array(offsets))
