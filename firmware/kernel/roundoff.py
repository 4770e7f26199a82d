"""A bound on how far a linear law's integers can stray from its floating-point intent.

Each store adds at most half a word, plus each coefficient's rounding times its operand's range.
Those errors pass through the law's own dynamics, so the bound is the sum of the magnitudes of
their impulse responses. It holds while variables keep to their ranges, no clamp acts, and every
select takes its `otherwise` branch. An output that is read again counts as exact, since the plant
gets that very word: a filter's bound is for the actuator that was really sent.
"""

from __future__ import annotations

import math

import numpy as np

from firmware.kernel.evaluate import CLAMP, DOT, MOVE, SELECT, flatten
from firmware.kernel.program import Floats, Kernel

_LONGEST_SUM = 200_000
_NEGLIGIBLE = 1e-6


def roundoff_bounds(kernel: Kernel, steps: int | None = None) -> dict[str, float] | None:
    """The bound for each output, in its own unit, over `steps` steps or for ever.

    For ever, an output behind an integrator has an infinite bound. A law that is not linear has
    none, and the answer is None.
    """
    dynamics = _error_dynamics(kernel)
    if dynamics is None:
        return None
    A, B, C, D = dynamics
    total = np.abs(D).sum(axis=1)
    reach, summed = C, 0
    # Doubling windows: a response whose last half adds nothing more has died away.
    while summed < (steps or _LONGEST_SUM):
        window = min(max(summed, 64), (steps or _LONGEST_SUM) - summed)
        added = np.zeros_like(total)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(window):
                added += np.abs(reach @ B).sum(axis=1)
                reach = reach @ A
        total, summed = total + added, summed + window
        settled = added <= _NEGLIGIBLE * total
        if settled.all() or not np.isfinite(total).any():
            break
    bounds = np.where(settled, total * (1 + 2 * _NEGLIGIBLE), total if steps else math.inf)
    bounds = np.nan_to_num(bounds, nan=math.inf, posinf=math.inf)
    return {variable.name: float(bound) for variable, bound in zip(kernel.outputs, bounds, strict=True)}


def _error_dynamics(kernel: Kernel) -> tuple[Floats, Floats, Floats, Floats] | None:
    """e⁺ = A e + B w and output error = C e + D w, where each |w| ≤ 1."""
    listing = flatten(kernel)
    if not np.isin(listing.rows[:, 0], (DOT, MOVE, CLAMP, SELECT)).all():
        return None
    owners = [variable for variable in kernel.variables for _ in range(variable.size)]
    held = np.concatenate([variable.words * variable.resolution for variable in kernel.variables])
    meant = np.concatenate([np.zeros(s.size) if s.values is None else s.values for s in kernel.variables])
    states = listing.addresses(kernel.having("state"))
    order = len(states)
    errors = np.zeros((len(owners), order + len(listing.rows)))
    errors[states, np.arange(len(states))] = 1.0
    published = np.zeros_like(errors)
    for number, (code, result, a, b, shift, d) in enumerate(listing.rows.tolist()):
        error = np.zeros(errors.shape[1])
        if code == DOT:
            error[order + number] = owners[result].resolution / 2 if shift else 0.0
            for left, right, sign in listing.products[a:b].tolist():
                if owners[left].role != "table":
                    left, right = right, left
                if owners[left].role != "table":
                    return None
                error += sign * held[left] * errors[right]
                error[order + number] += abs(held[left] - meant[left]) * owners[right].peak
                if owners[right].role == "table":
                    error[order + number] += abs(held[left] * (held[right] - meant[right]))
        else:
            source = d if code == SELECT else a
            error += errors[source]
            if owners[source].role == "table":
                error[order + number] = abs(held[source] - meant[source])
        if owners[result].role == "state":
            # The start's own rounding, counted as if it came again at every step.
            error[order + number] += abs(held[result] - meant[result])
        (published if owners[result].role == "output" else errors)[result] = error
    after = errors[states]
    outputs = published[listing.addresses(kernel.outputs)]
    return after[:, :order], after[:, order:], outputs[:, :order], outputs[:, order:]
