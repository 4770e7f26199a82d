"""A physical model's parameters, fitted to measured outputs, with intervals that allow for coloured noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from plant_sim.identify import DataError
from plant_sim.identify.noise import CONFIDENCE, effective_degrees, whitened, whitening_filter
from plant_sim.identify.output_error import Array

Simulate = Callable[[Array], Array | None]
"""Gives the outputs, a row each, for some parameter values, or None where those make no plant."""

# The step of the finite differences, as a fraction of a parameter's value or scale, whichever is larger.
_DIFFERENCE_STEP = 1e-4
# Each pass tries at most this many points, which bounds its time.
_MAX_EVALUATIONS = 60
# A simulation with an output as large as this has diverged.
_DIVERGED = 1e30
# With fewer degrees of freedom than this, the noise is too poorly known to give an interval.
_MIN_DEGREES = 5
# A combination of parameters with less than this share of their separate effects is lost in the differences.
_UNRESOLVED = 1e-4
# The least noise, as a fraction of an output's standard deviation, so that a noiseless log is still weighed sensibly.
_NOISE_FLOOR = 1e-6
# A parameter is undetermined if its interval's half-width is over this fraction of it: the interval is as wide as it.
_UNDETERMINED_HALF_WIDTH = 0.5
# One parameter can stand in for another if their estimates correlate by more than this.
_STAND_IN_CORRELATION = 0.9


@dataclass(frozen=True)
class Estimate:
    """Fitted parameters with their confidence intervals, each in its own unit."""

    values: Array
    half_widths: Array
    """Half of each interval, from the model linearised at the estimate. Infinite where the data says nothing."""
    correlation: Array
    """The correlation matrix of the estimates."""
    outputs: Array
    """The fitted run, with whatever the nuisance terms explain."""
    converged: bool

    def undetermined(self, scales: Array) -> list[tuple[int, int | None]]:
        """List the parameters whose intervals are as wide as themselves.

        Args:
            scales: Each parameter's typical size, which takes the place of a value that is smaller.

        Returns:
            For each, its index and that of another parameter that can stand in for it, or None if none can.
        """
        cross_correlation = np.abs(self.correlation - np.eye(len(self.values)))
        sizes = np.maximum(np.abs(self.values), scales)
        found = []
        for index in np.flatnonzero(self.half_widths > _UNDETERMINED_HALF_WIDTH * sizes):
            others = cross_correlation[index]
            stand_in = int(others.argmax()) if others.max() > _STAND_IN_CORRELATION else None
            found.append((int(index), stand_in))
        return found


def fit_parameters(
    simulate: Simulate,
    measured: Array,
    start: Array,
    scales: Array,
    lowest: Array,
    nuisance: Callable[[Array], Sequence[Array]] | None = None,
    passes: int = 3,
) -> Estimate:
    """Fit a simulation's parameters to measured outputs, by nonlinear least squares.

    Args:
        simulate: Runs the model.
        measured: The outputs, with a row an output and a column a sample. They are NaN in gaps.
        start: The parameter values that the search starts from.
        scales: Each parameter's typical size.
        lowest: Each parameter's lower bound.
        nuisance: Given parameter values, returns for each output some rows that may be added to it in any amount:
            an offset, say.
        passes: How many times to fit. Each pass after the first whitens the errors that the one before it left.

    Returns:
        The estimate, with intervals at the confidence `CONFIDENCE`.

    Raises:
        DataError: The data is too short, or the search reaches a point that it cannot leave.
    """
    seen = np.isfinite(measured)
    output_deviations = np.nanstd(measured, axis=1)
    values = start
    filters = [np.array([1 / deviation]) for deviation in output_deviations]
    for _ in range(passes):
        nuisance_rows = nuisance(values) if nuisance else [np.empty((0, measured.shape[1]))] * len(measured)
        problem = _WhitenedProblem(simulate, measured, filters, nuisance_rows, scales)
        if not len(start):
            return Estimate(
                start, half_widths=start, correlation=np.eye(0), outputs=problem.outputs(start), converged=True
            )
        fit = optimize.least_squares(
            problem.residuals,
            x0=values / scales,
            jac=problem.jacobian,
            bounds=(lowest / scales, np.inf),
            ftol=1e-6,
            max_nfev=_MAX_EVALUATIONS,
        )
        values = fit.x * scales
        outputs = problem.outputs(fit.x)
        filters = [
            _floored_whitening_filter(error[usable], deviation)
            for error, usable, deviation in zip(measured - outputs, seen, output_deviations, strict=True)
        ]

    tap_counts = [len(taps) for taps in filters]
    unknowns = len(start) + sum(len(rows) for rows in nuisance_rows) + sum(tap_counts)
    degrees = len(fit.fun) - unknowns
    if degrees < _MIN_DEGREES:
        raise DataError("it is too short beside the time that the plant takes to forget its start")
    standard_errors, correlation = _standard_errors(fit.jac)
    student_quantile = special.stdtrit(effective_degrees(degrees, max(tap_counts)), (1 + CONFIDENCE) / 2)
    # SciPy's cost is half the sum of squares.
    noise_deviation = np.sqrt(2 * fit.cost / degrees + 1e-12)
    half_widths = student_quantile * noise_deviation * standard_errors * scales
    return Estimate(values, half_widths, correlation, outputs, converged=fit.status > 0)


class _WhitenedProblem:
    """One pass's least-squares problem, in parameters that are divided by their scales.

    The nuisance terms enter linearly, so they are projected out and not searched for (variable projection).
    """

    def __init__(
        self, simulate: Simulate, measured: Array, filters: list[Array], nuisance_rows: Sequence[Array], scales: Array
    ) -> None:
        self._simulate = simulate
        self._measured = measured
        self._filters = filters
        self._nuisance_rows = nuisance_rows
        self._scales = scales
        self._seen = np.isfinite(measured)
        self._white_nuisance = [
            _whiten_rows(taps, rows[:, seen])
            for taps, rows, seen in zip(filters, nuisance_rows, self._seen, strict=True)
        ]
        self._pseudo_inverses = [np.linalg.pinv(rows, 1e-9) for rows in self._white_nuisance]
        self._residual_count = sum(rows.shape[1] for rows in self._white_nuisance)
        self._cached_point: bytes | None = None
        self._cached_run: Array | None = None

    def residuals(self, point: Array) -> Array:
        """Compute all outputs' whitened errors, less what the nuisance terms explain. NaN if there is no plant."""
        run = self._run(point)
        if run is None:
            return np.full(self._residual_count, np.nan)
        residuals = []
        for output, error in enumerate(self._measured - run):
            white_error = whitened(self._filters[output], error[self._seen[output]])
            amounts = white_error @ self._pseudo_inverses[output]
            residuals.append(white_error - amounts @ self._white_nuisance[output])
        return np.concatenate(residuals)

    def jacobian(self, point: Array) -> Array:
        """Differentiate the residuals by forward differences, or backward where a step forward makes no plant."""
        here = self.residuals(point)
        steps = np.diag(_DIFFERENCE_STEP * np.maximum(np.abs(point), 1))
        return np.transpose([self._derivative(point, here, step) for step in steps])

    def outputs(self, point: Array) -> Array:
        """Simulate the outputs, and add what the nuisance terms explain of their errors."""
        run = self._run(point)
        assert run is not None
        # These errors are not whitened, since the filter drops the first samples, where an initial state shows most.
        explained = [
            error[seen] @ np.linalg.pinv(rows[:, seen], 1e-3) @ rows
            for error, rows, seen in zip(self._measured - run, self._nuisance_rows, self._seen, strict=True)
        ]
        return np.asarray(run + explained)

    def _derivative(self, point: Array, here: Array, step: Array) -> Array:
        for sign in (1, -1):
            change = self.residuals(point + sign * step) - here
            if np.isfinite(change).all():
                return np.asarray(change / (sign * step.sum()))
        raise DataError("a parameter cannot be moved either way from where the fit has reached")

    def _run(self, point: Array) -> Array | None:
        """Simulate, unless this is the last point again: the solver asks for its residuals and then its Jacobian."""
        if self._cached_point != point.tobytes():
            run = self._simulate(point * self._scales)
            is_valid = run is not None and np.all(np.abs(run) < _DIVERGED)
            self._cached_point = point.tobytes()
            self._cached_run = run if is_valid else None
        return self._cached_run


def _whiten_rows(taps: Array, rows: Array) -> Array:
    """Whiten as `whitened` does, but accept an array with no rows too."""
    return whitened(taps, rows) if len(rows) else rows[:, len(taps) - 1 :]


def _floored_whitening_filter(error: Array, output_deviation: float) -> Array:
    """Find the filter that whitens an output's error, or a plain gain if that error is below the noise floor."""
    taps = whitening_filter(error)
    # The first tap is one over the standard deviation of the noise.
    if taps[0] * _NOISE_FLOOR * output_deviation < 1:
        return taps
    return np.array([1 / (_NOISE_FLOOR * output_deviation)])


def _standard_errors(jacobian: Array) -> tuple[Array, Array]:
    """Return the parameters' standard errors and their correlation matrix, for residuals of unit variance.

    The covariance is (JᵀJ)⁻¹, from the singular values of J with its columns scaled to unit length. The standard error
    is infinite for a parameter that has no effect, or that is part of a combination that has none.
    """
    effects = np.linalg.norm(jacobian, axis=0)
    has_no_effect = effects <= 1e-9 * effects.max()
    column_scales = np.where(has_no_effect, 1, effects)
    _, singular_values, directions = np.linalg.svd(jacobian * ~has_no_effect / column_scales, full_matrices=False)
    covariance = directions.T / np.maximum(singular_values, 1e-12) ** 2 @ directions
    deviations = np.sqrt(np.diag(covariance))
    unresolved_directions = directions[singular_values < _UNRESOLVED]
    is_unresolved = (np.abs(unresolved_directions) > 0.01).any(axis=0)
    standard_errors = np.where(has_no_effect | is_unresolved, np.inf, deviations / column_scales)
    return standard_errors, covariance / np.outer(deviations, deviations)
