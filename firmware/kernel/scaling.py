"""Turning a formula into one integer `Dot`: the accumulator's scale, and its constant tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firmware.kernel.bounds import can_wrap
from firmware.kernel.expression import Factor, Formula, Term
from firmware.kernel.program import MAX_SHIFT, WORD_BITS, Dot, Floats, Product, Slice, Variable, fraction_bits

_LARGEST_ONE = WORD_BITS - 1
"""A constant term is multiplied by 1.0, held with at most this many fraction bits."""


def is_product_of_signals(term: Term) -> bool:
    return isinstance(term.left.source, Variable)


def scaled_dot(result: Slice, formula: Formula, max_shift: int = MAX_SHIFT) -> Dot | None:
    """The most precise `Dot` that cannot wrap, or None if no one accumulator can hold the formula."""
    terms = [term for term in formula.terms if np.any(term.left.magnitude)]
    fixed = {_frac(t.left) + _frac(t.right) for t in terms if is_product_of_signals(t)}
    finest = min(
        [result.variable.frac + max_shift]
        + [fraction_bits(float(t.left.magnitude.max())) + _frac(t.right) for t in terms if not is_product_of_signals(t)]
    )
    for frac in range(finest, result.variable.frac - 1, -1):
        if fixed <= {frac}:
            products = tuple(_product(term, frac, result.variable.name) for term in terms)
            dot = Dot(result, products, frac - result.variable.frac)
            if not can_wrap(dot):
                return dot
    return None


def _frac(factor: Factor | None) -> int:
    if factor is None:
        return _LARGEST_ONE
    assert isinstance(factor.source, Variable)
    return factor.source.frac


def _product(term: Term, accumulator_frac: int, owner: str) -> Product:
    left, right = term.left, term.right
    if right is None:
        # The coarsest 1.0 that will do leaves the constant the most bits.
        spare = accumulator_frac - fraction_bits(float(left.magnitude.max()))
        one = Variable("one", "table", 1, max(spare, 0), 1.0, values=np.ones(1))
        right = Factor(one, np.zeros_like(left.index))
    assert isinstance(right.source, Variable)
    if isinstance(left.source, Variable):
        table = left.source
    else:
        label = "offset" if term.right is None else f"from_{right.source.name}"
        peak = float(np.abs(left.source).max())
        frac = accumulator_frac - right.source.frac
        table = Variable(f"{owner}_{label}", "table", left.source.size, frac, peak, values=left.source)
    return Product(Slice(table, left.index), Slice(right.source, right.index), term.negate)


def remainder_dot(dot: Dot, remainder: Slice) -> Dot:
    """What `dot` rounded away, exactly: its sum, less its result, at the accumulator's scale."""
    result = Slice(dot.result.variable, dot.result.index[..., None])
    one = Variable("one", "table", 1, dot.shift, 1.0, values=np.ones(1))
    taken = Product(Slice(one, np.zeros_like(result.index)), result, negate=True)
    return replace(dot, result=remainder, products=(*dot.products, taken), shift=0)


def inward(limit: Floats, frac: int, *, upper: bool) -> Floats:
    """The nearest value on the scale that does not pass `limit`."""
    whole = np.floor if upper else np.ceil
    return np.asarray(np.ldexp(whole(np.ldexp(limit, frac)), -frac))
