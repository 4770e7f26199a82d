"""How far a slow drift, which a short log cannot rule out, may have moved an estimate.

In a step test a drifting disturbance looks like part of the response, and the fit absorbs it. The residual then seems
cleaner than the noise was. So no single noise model is chosen here. The noise is white plus a first-order drift, and
each size and speed of drift counts by its restricted likelihood, which allows for what the fit absorbs.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, special

from plant_sim.identify import TINY
from plant_sim.identify.noise import CONFIDENCE
from plant_sim.identify.output_error import Array

# The samples are averaged in at most this many blocks, which keeps the matrices small and loses nothing slow.
_BLOCKS = 160
# The drift's time constant is one of this many, from one block to this many logs. The longest is a random walk.
_SPEEDS = 7
_LONGEST_DRIFT = 3
# The drift's variance over the white noise's: from nothing to nearly all, two to a decade.
_DRIFT_SIZES = np.append(0.0, np.geomspace(1e-2, 1e5, 15))
# A combination of regressors that is weaker than this, beside the strongest, is taken to be this weak.
_WEAKEST = 1e-7


def reach_under_drift(regressors: Array, residual: Array, gradient: Array) -> float:
    """Compute the distance from an estimate within which the truth lies, with the probability `CONFIDENCE`.

    Args:
        regressors: The fitted output's sensitivity to each parameter, a row each.
        residual: The measured output less the fitted one, with no gaps.
        gradient: That of the estimated quantity, in the parameters.
    """
    count = min(_BLOCKS, len(residual))
    edges = np.linspace(0, len(residual), count + 1).astype(int)
    means = np.add.reduceat(np.vstack([regressors, residual]), edges[:-1], axis=1) / np.diff(edges)
    # In these coordinates the regressors are orthonormal, however alike they were.
    scale = np.linalg.norm(means[:-1], axis=1) + TINY
    basis, strengths, mixing = np.linalg.svd(means[:-1].T / scale, full_matrices=False)
    direction = mixing @ (gradient / scale) / np.maximum(strengths, _WEAKEST * strengths[0])
    degrees = count - len(regressors)
    if degrees < 1:
        return np.inf

    outcomes = []
    for time_constant in np.geomspace(1, _LONGEST_DRIFT * count, _SPEEDS):
        powers, shapes = np.linalg.eigh(linalg.toeplitz(np.exp(-np.arange(count) / time_constant)))
        turned_basis = shapes.T @ basis
        turned_residual = shapes.T @ means[-1]
        outcomes += [_posterior(turned_basis, turned_residual, 1 + size * powers, direction) for size in _DRIFT_SIZES]
    log_likelihoods, centres, deviations = np.transpose(outcomes)
    weights = special.softmax(log_likelihoods)

    def excess_probability(reach: float) -> float:
        below_top = special.stdtr(degrees, (reach - centres) / deviations)
        below_bottom = special.stdtr(degrees, (-reach - centres) / deviations)
        return float(weights @ (below_top - below_bottom) - CONFIDENCE)

    # At this reach, each noise model by itself holds more than is asked.
    enough = float(np.max(np.abs(centres) + 2 * special.stdtrit(degrees, (1 + CONFIDENCE) / 2) * deviations))
    return float(optimize.brentq(excess_probability, 0, enough, xtol=TINY, rtol=1e-4))


def _posterior(basis: Array, residual: Array, variances: Array, direction: Array) -> tuple[float, float, float]:
    """Regress on the columns of `basis`, under independent noise whose variances are known but for a factor.

    Returns:
        The logarithm of the restricted likelihood, and the centre and scale of Student's t for the quantity.
    """
    gram = basis.T @ (basis / variances[:, None])
    step = np.linalg.solve(gram, basis.T @ (residual / variances))
    squares = np.sum((residual - basis @ step) ** 2 / variances) + TINY
    degrees = len(residual) - len(step)
    log_likelihood = -(np.log(variances).sum() + np.linalg.slogdet(gram)[1] + degrees * np.log(squares)) / 2
    deviation = np.sqrt(squares / degrees * (direction @ np.linalg.solve(gram, direction))) + TINY
    return float(log_likelihood), float(direction @ step), float(deviation)
