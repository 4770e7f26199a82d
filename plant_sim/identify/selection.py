"""From a log to the one model that it supports: the simplest that the data cannot tell from the best.

Arrays have a row a sample and a column a signal, as in `subspace`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plant_sim.identify import DataError
from plant_sim.identify.comparison import is_clearly_better
from plant_sim.identify.error_model import ErrorModel, error_model
from plant_sim.identify.excitation import has_moves_to_spare, last_third_start, with_steady_first_row
from plant_sim.identify.intervals import Interval, ProcessIntervals, process_intervals, steady_gain_interval
from plant_sim.identify.output_error import Array
from plant_sim.identify.process_fit import (
    Experiment,
    ProcessFit,
    first_guesses,
    fit_every_structure,
    simplest_adequate,
)
from plant_sim.identify.process_model import ProcessModel, Structure
from plant_sim.identify.subspace import Identified, check_data, free_run, identify

# With many moves, a dead time is searched up to this share of the log. With few, up to this share of what follows the
# first move.
_LONGEST_DELAY_OF_MANY_MOVES = 0.2
_LONGEST_DELAY_OF_FEW_MOVES = 0.8

# With nothing held out, spare states can follow a drift. So a state-space model must leave less than this share of a
# process model's residual.
_UNTESTED_RESIDUAL_SHARE = 0.5

# A model's step response is followed for this many of its slowest time constants, within these counts of samples.
_STEP_TIME_CONSTANTS = 6
_STEP_SAMPLES = (50, 20_000)


@dataclass(frozen=True)
class ProcessEstimate:
    """A process model that was fitted to a log."""

    fit: ProcessFit
    intervals: ProcessIntervals
    run: Array
    """Its free run through the whole log."""

    def agrees_with(self, steady_gain: Interval) -> bool:
        """Tell whether it determines a steady gain, and one that another model's interval allows."""
        own = self.intervals.gain
        overlaps = own.low <= steady_gain.high and steady_gain.low <= own.high
        return own.is_determined and overlaps and not self.fit.model.structure.integrates


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The model that was chosen for a log."""

    found: Identified
    """Sampled, at an operating point in the middle of the log's range."""
    run: Array
    """Its free run through the whole log. It is NaN while the outputs follow inputs from before the log."""
    held_out: bool
    """Whether the last third was kept from the fit."""
    starts_steady: bool
    """Whether the first output is taken to be in steady state at the first sample."""
    gain: Interval
    """From the first input to the first output: the steady gain or, if the model integrates, the rate of its ramp."""
    process: ProcessEstimate | None
    """The best process model, for a log of one input and one output."""
    is_process_model: bool
    """Whether that is the one chosen, and not the state-space model."""

    @property
    def process_model(self) -> ProcessModel | None:
        """The chosen model, if it is a process model."""
        return self.process.fit.model if self.process and self.is_process_model else None

    @property
    def integrates(self) -> bool:
        """Whether the chosen model has no steady gain."""
        return self.process_model is not None and self.process_model.structure.integrates

    def tuning_model(self) -> ProcessModel:
        """Return a process model to apply tuning rules to: the chosen one, or else one that imitates it."""
        return self.process_model or _reduced_process(self.found)

    def error_model(self, u: Array, y: Array) -> ErrorModel:
        """Estimate the model's error from its first input to its first output, on the log that it was chosen for."""
        u = with_steady_first_row(u)
        run = free_run(self.found, u) if self.starts_steady and not self.is_process_model else self.run
        residual = np.where(np.isnan(self.run), np.nan, y - run)[:, 0]
        return error_model(
            self.found.model, u.T, residual, starts_steady=self.starts_steady, integrates=self.integrates
        )


@dataclass(frozen=True)
class _Data:
    """The arguments of `select_model`, and how many of the first samples may be fitted."""

    u: Array
    y: Array
    sample_time_s: float
    inputs: Sequence[str]
    outputs: Sequence[str]
    fitted: int

    @property
    def held_out(self) -> bool:
        return self.fitted < len(self.u)


def select_model(
    u: Array,
    y: Array,
    sample_time_s: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    order: int | None = None,
    integrating: bool = False,
) -> Selection:
    """Fit process models and a state-space model, and choose one.

    Args:
        u: The inputs, with a value in every row.
        y: The outputs, NaN where they were not measured.
        sample_time_s: The time between rows.
        inputs: A name for each column of `u`.
        outputs: A name for each column of `y`.
        order: If given, the model is the state-space one, with this many states.
        integrating: If set, the model is one that integrates. That takes one input and one output.

    Raises:
        DataError: There are too few samples, or a signal never moves.
    """
    check_data(u.T, y.T, inputs, outputs, order or 1)
    u = with_steady_first_row(u)
    fitted = last_third_start(len(u)) if has_moves_to_spare(u.T) else len(u)
    check_data(u[:fitted].T, y[:fitted].T, inputs, outputs, order or 1)
    data = _Data(u, y, sample_time_s, inputs, outputs, fitted)

    if len(inputs) > 1 or len(outputs) > 1:
        return _state_space(data, order, process=None)
    process = _estimate_process(data, integrating)
    if order:
        return _state_space(data, order, process)

    simple = Selection(
        found=_process_at_operating_point(process.fit, data),
        run=process.run[:, None],
        held_out=data.held_out,
        starts_steady=process.fit.starts_steady,
        gain=process.intervals.gain,
        process=process,
        is_process_model=True,
    )
    if integrating:
        return simple
    try:
        larger = _state_space(data, order, process)
    except DataError:
        return simple
    return larger if _earns_its_states(larger, process, y[:fitted, 0]) else simple


def _state_space(data: _Data, order: int | None, process: ProcessEstimate | None) -> Selection:
    u = data.u[: data.fitted]
    y = data.y[: data.fitted]
    found = identify(u, y, data.sample_time_s, data.inputs, data.outputs, order=order, cross_validate=data.held_out)
    run = free_run(found, data.u, lead_in=y)
    run[: max(found.delays)] = np.nan

    fitted_run = run[: data.fitted, 0]
    from_steady_state = free_run(found, u)[:, 0]
    from_steady_state += np.nanmean(fitted_run - from_steady_state)
    return Selection(
        found=_centred(found, data.u, data.y),
        run=run,
        held_out=data.held_out,
        starts_steady=not is_clearly_better(y[:, 0], fitted_run, from_steady_state, found.model.system.nstates),
        gain=steady_gain_interval(found.model, u.T, y[:, 0], fitted_run, has_few_moves=not data.held_out),
        process=process,
        is_process_model=False,
    )


def _earns_its_states(larger: Selection, process: ProcessEstimate, y: Array) -> bool:
    """Tell whether a state-space model is to be preferred to a process model, by the output `y` that both fitted."""
    if not larger.gain.is_determined:
        return False
    larger_run = larger.run[: len(y), 0]
    process_run = process.run[: len(y)]
    if not larger.held_out and np.nanstd(y - larger_run) > _UNTESTED_RESIDUAL_SHARE * np.nanstd(y - process_run):
        return False
    # Each state has a pole, a gain and an initial value. The dead time and the level are two more.
    added_parameters = max(3 * larger.found.model.system.nstates + 2 - process.fit.parameter_count, 1)
    return is_clearly_better(y, larger_run, process_run, added_parameters)


def _reduced_process(found: Identified) -> ProcessModel:
    """Fit a first-order or second-order model to the step response of a stable model's first path."""
    path = found.model.pick(found.model.outputs[:1], found.model.inputs[:1])
    slowest = -1 / math.log(max(np.abs(path.system.poles()).max(), 1e-3))
    samples = found.delays[0] + int(np.clip(_STEP_TIME_CONSTANTS * slowest, *_STEP_SAMPLES))
    step = np.append(0.0, np.ones(samples))
    response = free_run(Identified(path, np.zeros(1), np.zeros(1)), step)[:, 0]
    data = Experiment(step, response, path.system.dt)
    fits = fit_every_structure(data, first_guesses(data, samples // 2))
    return simplest_adequate(
        data, [fit for fit in fits if fit.starts_steady and not fit.model.structure.integrates]
    ).model


def _estimate_process(data: _Data, integrating: bool) -> ProcessEstimate:
    """Choose a process model for one input and one output."""
    moves = data.u[:, 0] - data.u[0, 0]
    experiment = Experiment(moves[: data.fitted], data.y[: data.fitted, 0], data.sample_time_s)
    unknown = 0
    if data.held_out:
        guesses = first_guesses(experiment, round(_LONGEST_DELAY_OF_MANY_MOVES * data.fitted))
        # An input that keeps moving also moved before the log. For a dead time, the output follows those moves.
        unknown = round(guesses[0].dead_time_s / data.sample_time_s)
        experiment = replace(experiment, y=np.where(np.arange(data.fitted) < unknown, np.nan, experiment.y))
    else:
        after_first_move = data.fitted - int(np.flatnonzero(moves)[0])
        guesses = first_guesses(experiment, int(_LONGEST_DELAY_OF_FEW_MOVES * after_first_move))

    fits = fit_every_structure(experiment, guesses)
    fit = simplest_adequate(experiment, [fit for fit in fits if fit.model.structure.integrates or not integrating])
    intervals = process_intervals(experiment, fit, has_few_moves=not data.held_out)
    if fit.model.structure is Structure.FIRST_ORDER:
        # A second lag that is too small to show still moves the gain that an unfinished response points to.
        rival = next(
            other
            for other in fits
            if other.model.structure is Structure.SECOND_ORDER and other.starts_steady == fit.starts_steady
        )
        rival_gain = process_intervals(experiment, rival, has_few_moves=not data.held_out).gain
        intervals = replace(intervals, gain=intervals.gain.covering(rival_gain))
    run = fit.run(moves, data.sample_time_s)
    run[:unknown] = np.nan
    return ProcessEstimate(fit, intervals, run)


def _process_at_operating_point(fit: ProcessFit, data: _Data) -> Identified:
    model = fit.model.sampled(data.sample_time_s, data.inputs[0], data.outputs[0])
    if not fit.model.structure.integrates:
        return _centred(Identified(model, data.u[0], fit.offsets[:1]), data.u, data.y)
    # An integrator rests at any level, under the one input that balances it.
    drift_per_s = 0.0 if fit.starts_steady else fit.offsets[-1]
    balance = data.u[0] - (drift_per_s / fit.model.gain if fit.model.gain else 0.0)
    return Identified(model, balance, _middle(data.y))


def _centred(found: Identified, u: Array, y: Array) -> Identified:
    """Move the actuator, within its logged range, to where the first output settles in the middle of its own."""
    gains = np.reshape(found.model.system.dcgain(), (y.shape[1], u.shape[1]))[:, 0]
    inputs = found.nominal_inputs.copy()
    if gains[0]:
        wanted = inputs[0] + (_middle(y)[0] - found.nominal_outputs[0]) / gains[0]
        inputs[0] = np.clip(wanted, u[:, 0].min(), u[:, 0].max())
    outputs = found.nominal_outputs + gains * (inputs[0] - found.nominal_inputs[0])
    return Identified(found.model, inputs, np.clip(outputs, np.nanmin(y, axis=0), np.nanmax(y, axis=0)))


def _middle(y: Array) -> Array:
    return np.asarray((np.nanmin(y, axis=0) + np.nanmax(y, axis=0)) / 2)
