"""Which way cause runs between an input and an output.

A fit to a log in which the input only reacts to the output finds the controller's inverse, not the plant.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plant_sim.identify.output_error import Array

# If the output explains this much of an input's moves, there is some feedback, or there is nothing else.
SOME_FEEDBACK = 0.5
ONLY_FEEDBACK = 0.95

# A signal is predicted from this many past samples, which is enough to imitate a low-order controller.
_LAGS = 8
# Only this many first samples are used, which bounds the time and memory.
_MAX_SAMPLES = 50_000
# With fewer complete windows than this, the regression would explain the input by chance.
_MIN_WINDOWS = 10 * _LAGS
# A controller moves its output at nearly every sample. An input that moves at a smaller share steps by itself.
_MIN_MOVING_SHARE = 0.7
# A signal whose own past leaves less than this share of its variance unexplained has nothing more to explain.
_NEGLIGIBLE_VARIANCE = 1e-10
# A move that the output does not explain comes from outside the loop if it is this many times the usual move.
# That is eight standard deviations of Gaussian noise, which never occurs.
_OUTSIDE_MOVE = 12
# A controller's first reaction is its newest weight on the output that is at least this share of its largest.
_REACTION_SHARE = 0.2

# With several signals, the test for an effect within one row looks back over fewer samples.
_ROW_LAGS = 4
# That test needs this many complete windows for each regressor.
_WINDOWS_PER_REGRESSOR = 10
# An input acts within the row if it explains this share of what the past leaves of an output.
_SAME_ROW_SHARE = 0.1
# It may as well be the output that acts on the input, if the outputs' past explains this share of the input's moves.
# That is for the actuator, on which the sign of the loop rests. Other inputs are held to `SOME_FEEDBACK`.
_ACTUATOR_REACTS = 0.1


@dataclass(frozen=True)
class Feedback:
    """How far an input is driven by an output."""

    share: float = 0.0
    """Of the variance that the input's own past leaves unexplained, the share that the output explains."""
    has_outside_moves: bool = False
    """Whether the output drives it throughout, but for jumps from outside the loop, such as steps in the set point."""
    direction: int = 0
    """+1 if the input first rises when the output does, and −1 if it falls."""

    def would_be_positive(self, process_gain: float) -> bool:
        """Tell whether there is feedback that would run away around this process. The controller's inverse is such."""
        return (self.has_outside_moves or self.share > SOME_FEEDBACK) and self.direction * process_gain > 0


def detect_feedback(u: Array, y: Array) -> Feedback:
    """Measure how far an input is driven by an output up to the same sample, as Granger's test of causality does.

    Args:
        u: One input, a value a sample.
        y: One output at the same samples, NaN where it was not measured.

    Returns:
        The finding. It is none for a short log, and for an input that mostly stands still.
    """
    input_windows = _centred_windows(u, _LAGS)
    output_windows = _centred_windows(y, _LAGS)
    complete = np.isfinite(output_windows).all(axis=1)
    if complete.sum() < _MIN_WINDOWS or np.mean(np.diff(u) != 0) < _MIN_MOVING_SHARE:
        return Feedback()
    present = input_windows[complete, -1]
    own_past = input_windows[complete, :-1]
    outputs = output_windows[complete]
    share = float(_added_share(present, own_past, outputs))

    regressors = np.hstack([outputs, own_past])
    unexplained = np.abs(_residual(present, regressors))
    usual_move = np.median(np.abs(_residual(present, own_past)))
    jumps = unexplained > _OUTSIDE_MOVE * usual_move
    between = np.convolve(jumps, np.ones(_LAGS + 1))[: len(jumps)] == 0
    if between.sum() < _MIN_WINDOWS:
        return Feedback(share)
    share_between = _added_share(present[between], own_past[between], outputs[between])

    newest_first = _weights(present[between], regressors[between])[_LAGS::-1]
    first_reaction = newest_first[np.argmax(np.abs(newest_first) > _REACTION_SHARE * np.abs(newest_first).max())]
    return Feedback(share, bool(jumps.any() and share_between > ONLY_FEEDBACK), int(np.sign(first_reaction)))


def inputs_acting_within_the_row(u: Array, y: Array) -> list[int]:
    """Find the inputs that already show in an output of their own row, as where a historian logs averages.

    Args:
        u: The inputs, with a row a sample and a column a signal.
        y: The outputs likewise, NaN where they were not measured.

    Returns:
        Their columns. An input that may be under feedback is never among them.
    """
    input_windows = _centred_windows(u, _ROW_LAGS)
    output_windows = _centred_windows(y, _ROW_LAGS)
    complete = np.isfinite(output_windows).all(axis=(1, 2))
    if complete.sum() < _WINDOWS_PER_REGRESSOR * (_ROW_LAGS + 1) * (u.shape[1] + y.shape[1]):
        return []
    inputs = input_windows[complete, :, -1]
    outputs = output_windows[complete, :, -1]
    past_inputs = input_windows[complete, :, :-1].reshape(len(inputs), -1)
    past_outputs = output_windows[complete, :, :-1].reshape(len(inputs), -1)
    reactions = _added_share(inputs, past_inputs, past_outputs)

    found = []
    for column, reaction in enumerate(reactions):
        known = np.hstack([past_inputs, past_outputs, np.delete(inputs, column, axis=1)])
        shares = _added_share(outputs, known, inputs[:, [column]])
        may_react = reaction > (SOME_FEEDBACK if column else _ACTUATOR_REACTS)
        # Steps in a set point hide a controller from that measure.
        follows_set_point = detect_feedback(u[:, column], y[:, shares.argmax()]).has_outside_moves
        if shares.max() > _SAME_ROW_SHARE and not may_react and not follows_set_point:
            found.append(column)
    return found


def _centred_windows(signals: Array, lags: int) -> Array:
    """Scale to zero mean and unit variance, and add a last axis that holds each sample's past and then itself."""
    scaled = (signals[:_MAX_SAMPLES] - np.nanmean(signals, axis=0)) / (np.nanstd(signals, axis=0) + 1e-100)
    return sliding_window_view(scaled, min(lags + 1, len(scaled)), axis=0)


def _added_share(targets: Array, known: Array, added: Array) -> Array:
    """Compute, for each target, the share of what the columns `known` leave unexplained that `added` explains."""
    before = np.mean(_residual(targets, known) ** 2, axis=0)
    after = np.mean(_residual(targets, np.hstack([known, added])) ** 2, axis=0)
    return np.where(before > _NEGLIGIBLE_VARIANCE, 1 - after / np.maximum(before, _NEGLIGIBLE_VARIANCE), 0.0)


def _residual(targets: Array, regressors: Array) -> Array:
    weights = _weights(targets, regressors)
    return np.asarray(targets - regressors @ weights[:-1] - weights[-1])


def _weights(targets: Array, regressors: Array) -> Array:
    """Regress on the columns, and last on a constant."""
    with_constant = np.column_stack([regressors, np.ones(len(regressors))])
    return np.asarray(np.linalg.lstsq(with_constant, targets, rcond=None)[0])
