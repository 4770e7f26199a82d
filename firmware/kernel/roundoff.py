"""A bound on the difference between a linear algorithm in fixed point and the same algorithm in floating point.

Each store adds an error of at most half a word, plus each coefficient's rounding times its operand's peak. Those
errors pass through the algorithm's own dynamics, so the bound is the sum of the magnitudes of their impulse responses.

The bound is valid while variables stay within their peaks, no clamp acts, and every select takes its `otherwise`
branch. An output that is read again counts as exact, since the plant gets that very word: an estimator's bound is for
the actuator value that was really sent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from firmware.kernel.listing import OPCODE, Opcode, flatten
from firmware.kernel.program import Floats, Kernel

# An impulse response that has not died away after this many steps is taken to last for ever.
_MAX_STEPS = 200_000
# Responses are summed in windows that start at this many steps, and double.
_FIRST_WINDOW_STEPS = 64
# A response has died away when its last window adds less than this fraction of the sum.
_NEGLIGIBLE_WINDOW = 1e-6
# Covers the tail of the response that was not summed.
_TAIL_ALLOWANCE = 1 + 2 * _NEGLIGIBLE_WINDOW

_LINEAR_OPCODES = (Opcode.DOT, Opcode.MOVE, Opcode.CLAMP, Opcode.SELECT)


@dataclass(frozen=True)
class _ErrorDynamics:
    """The state's error e⁺ = A e + B w and the outputs' error C e + D w, with one |w| ≤ 1 for each instruction."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats


def roundoff_bounds(kernel: Kernel, steps: int | None = None) -> dict[str, float] | None:
    """Bound the round-off error of each output.

    Args:
        kernel: The algorithm.
        steps: The length of the run. Without it the bound is for all time, and is infinite behind an integrator.

    Returns:
        Each output's bound in its own unit, by name. None if the algorithm is not linear.
    """
    dynamics = _error_dynamics(kernel)
    if dynamics is None:
        return None
    bounds = np.full(len(kernel.outputs), math.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        summed = np.ones(len(bounds), bool) if steps else ~_lasts_for_ever(dynamics)
        bounds[summed] = _response_sums(replace(dynamics, C=dynamics.C[summed], D=dynamics.D[summed]), steps)
    bounds = np.nan_to_num(bounds, nan=math.inf, posinf=math.inf)
    return {variable.name: float(bound) for variable, bound in zip(kernel.outputs, bounds, strict=True)}


def _lasts_for_ever(dynamics: _ErrorDynamics) -> NDArray[np.bool_]:
    """Tell for each output whether its response is still half as large at the step limit as halfway there."""
    halfway = np.linalg.matrix_power(dynamics.A, _MAX_STEPS // 2)
    earlier = np.abs(dynamics.C @ halfway @ dynamics.B).sum(axis=1)
    later = np.abs(dynamics.C @ halfway @ halfway @ dynamics.B).sum(axis=1)
    at_first = np.abs(dynamics.C @ dynamics.B).sum(axis=1) + np.abs(dynamics.D).sum(axis=1)
    return np.asarray((later > earlier / 2) & (later * _MAX_STEPS > at_first))


def _response_sums(dynamics: _ErrorDynamics, steps: int | None) -> Floats:
    step_limit = steps or _MAX_STEPS
    total = np.abs(dynamics.D).sum(axis=1)
    output_from_state = dynamics.C
    steps_summed = 0
    while steps_summed < step_limit:
        window_steps = min(max(steps_summed, _FIRST_WINDOW_STEPS), step_limit - steps_summed)
        window_sum = np.zeros_like(total)
        for _ in range(window_steps):
            window_sum += np.abs(output_from_state @ dynamics.B).sum(axis=1)
            output_from_state = output_from_state @ dynamics.A
        total = total + window_sum
        steps_summed += window_steps
        has_died_away = window_sum <= _NEGLIGIBLE_WINDOW * total
        if has_died_away.all() or not np.isfinite(total).any():
            break
    bound_if_still_growing = total if steps else math.inf
    return np.where(has_died_away, total * _TAIL_ALLOWANCE, bound_if_still_growing)


def _error_dynamics(kernel: Kernel) -> _ErrorDynamics | None:
    """Follow the errors through one step of the kernel, or return None if it is not linear."""
    listing = flatten(kernel)
    if not np.isin(listing.instructions[:, OPCODE], _LINEAR_OPCODES).all():
        return None
    # These three are indexed by address.
    variable_at = [variable for variable in kernel.variables for _ in range(variable.size)]
    rounded = np.concatenate([variable.words * variable.resolution for variable in kernel.variables])
    exact = np.concatenate([variable.exact_values for variable in kernel.variables])

    # Each address has a row: its error, as a combination of the state's error and of each instruction's own.
    states = listing.addresses(kernel.having("state"))
    order = len(states)
    errors = np.zeros((len(variable_at), order + len(listing.instructions)))
    errors[states, np.arange(order)] = 1.0
    output_errors = np.zeros_like(errors)

    for row, (opcode, result, *arguments) in enumerate(listing.instructions.tolist()):
        error = np.zeros(errors.shape[1])
        own_error = 0.0
        if opcode == Opcode.DOT:
            first_product, end_product, shift, _ = arguments
            if shift:
                own_error += variable_at[result].resolution / 2
            for left, right, sign in listing.products[first_product:end_product].tolist():
                coefficient, operand = (left, right) if variable_at[left].role == "table" else (right, left)
                if variable_at[coefficient].role != "table":
                    return None  # A product of two signals.
                error += sign * rounded[coefficient] * errors[operand]
                own_error += abs(rounded[coefficient] - exact[coefficient]) * variable_at[operand].peak
                if variable_at[operand].role == "table":
                    own_error += abs(rounded[coefficient] * (rounded[operand] - exact[operand]))
        else:
            # A select passes its last argument, `otherwise`. A move or a clamp passes its first.
            source = arguments[-1] if opcode == Opcode.SELECT else arguments[0]
            error += errors[source]
            if variable_at[source].role == "table":
                own_error += abs(rounded[source] - exact[source])
        if variable_at[result].role == "state":
            # The rounding of the initial value, counted as if it came again at every step.
            own_error += abs(rounded[result] - exact[result])
        error[order + row] = own_error
        if variable_at[result].role == "output":
            output_errors[result] = error
        else:
            errors[result] = error

    next_state = errors[states]
    outputs = output_errors[listing.addresses(kernel.outputs)]
    return _ErrorDynamics(A=next_state[:, :order], B=next_state[:, order:], C=outputs[:, :order], D=outputs[:, order:])
