"""Turning a formula into one integer `Dot`: the accumulator's scale, and its constant tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firmware.kernel.bounds import can_wrap
from firmware.kernel.expression import Factor, Formula, Term
from firmware.kernel.program import MAX_SHIFT, WORD_BITS, Dot, Floats, Product, Slice, Variable, fraction_bits

# The name of the 1.0 by which a constant term is multiplied.
ONE = "one"
# A constant term is stored as a product with 1.0. This is the finest scale at which 1.0 fits in a word.
_MAX_FRAC_OF_ONE = WORD_BITS - 1


def is_product_of_signals(term: Term) -> bool:
    """Tell whether both factors are variables. Their scales are already chosen, so the product's scale is fixed."""
    return isinstance(term.left.source, Variable)


def scaled_dot(result: Slice, formula: Formula, max_shift: int = MAX_SHIFT) -> Dot | None:
    """Find the most precise `Dot` that cannot overflow, or return None if no one accumulator can hold the formula."""
    terms = [term for term in formula.terms if np.any(term.left.magnitude)]
    result_frac = result.variable.frac

    # All products must have the accumulator's scale. A constant's scale is free, so long as it fits in a word.
    required_fracs = set()
    finest_frac = result_frac + max_shift
    for term in terms:
        if is_product_of_signals(term):
            required_fracs.add(_frac(term.left) + _frac(term.right))
        else:
            finest_frac = min(finest_frac, _finest_constant_frac(term.left) + _frac(term.right))

    for accumulator_frac in range(finest_frac, result_frac - 1, -1):
        if all(frac == accumulator_frac for frac in required_fracs):
            products = tuple(_scaled_product(term, accumulator_frac, result.variable.name) for term in terms)
            dot = Dot(result, products, shift=accumulator_frac - result_frac)
            if not can_wrap(dot):
                return dot
    return None


def remainder_dot(dot: Dot, remainder: Slice) -> Dot:
    """Make the `Dot` that stores exactly what `dot` rounded away: its sum less its result, with no shift."""
    result = Slice(dot.result.variable, dot.result.index[..., None])
    minus_result = Product(Slice(_one(dot.shift), np.zeros_like(result.index)), result, negate=True)
    return replace(dot, result=remainder, products=(*dot.products, minus_result), shift=0)


def round_inward(limit: Floats, frac: int, *, upper: bool) -> Floats:
    """Round an upper limit down, or a lower limit up, to a value that a word can hold."""
    in_words = np.ldexp(limit, frac)
    words = np.floor(in_words) if upper else np.ceil(in_words)
    return np.asarray(np.ldexp(words, -frac))


def _frac(factor: Factor | None) -> int:
    if factor is None:
        return _MAX_FRAC_OF_ONE
    assert isinstance(factor.source, Variable)
    return factor.source.frac


def _finest_constant_frac(constants: Factor) -> int:
    return fraction_bits(float(constants.magnitude.max()))


def _one(frac: int) -> Variable:
    return Variable(ONE, "table", size=1, frac=frac, peak=1.0, values=np.ones(1))


def _scaled_product(term: Term, accumulator_frac: int, result_name: str) -> Product:
    """Store a term's constants in a table, at the scale that gives the product the accumulator's."""
    left = term.left
    right = term.right
    if right is None:
        # The coarsest 1.0 that will do leaves the constant the most bits.
        one = _one(max(accumulator_frac - _finest_constant_frac(left), 0))
        right = Factor(one, np.zeros_like(left.index))
    assert isinstance(right.source, Variable)
    if isinstance(left.source, Variable):
        left_variable = left.source
    else:
        suffix = "offset" if term.right is None else f"from_{right.source.name}"
        left_variable = Variable(
            f"{result_name}_{suffix}",
            "table",
            size=left.source.size,
            frac=accumulator_frac - right.source.frac,
            peak=float(np.abs(left.source).max()),
            values=left.source,
        )
    return Product(Slice(left_variable, left.index), Slice(right.source, right.index), term.negate)
