"""Formulas, written with numpy's operators, before any scale is chosen.

A formula is a sum of products of two factors: `A @ x + gain * error - p * q + 1.0`.
Anything deeper is named first, with `KernelBuilder.let`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmware.kernel.program import Floats, Integers, Slice, Variable

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Factor:
    """One side of a product: elements of a variable, or constants that have no scale yet."""

    source: Variable | Floats
    index: Integers

    @staticmethod
    def of(value: View | ArrayLike) -> Factor:
        """Make a factor from a view or from constants."""
        if isinstance(value, View):
            return Factor(value.variable, value.index)
        if isinstance(value, Formula):
            raise TypeError("a sum cannot be a factor: name it first, with let()")
        values = np.array(value, float)
        return Factor(values.ravel(), np.arange(values.size).reshape(values.shape))

    def arranged(self, arrange: Callable[[Integers], Integers]) -> Factor:
        """Rearrange the elements, by applying `arrange` to the array of their positions."""
        return Factor(self.source, arrange(self.index))

    @property
    def magnitude(self) -> Floats:
        """The largest magnitude of each element: a constant's own, or its variable's peak."""
        if isinstance(self.source, Variable):
            if self.source.role == "table" and self.source.values is not None:
                return np.abs(self.source.values[self.index])
            return np.full(self.index.shape, self.source.peak)
        return np.abs(self.source[self.index])


@dataclass(frozen=True, eq=False)
class Term:
    """A sum of products, ±Σ left·right, over the last axis.

    A constant factor is on the left. A term that is only a constant has no right factor.
    """

    left: Factor
    right: Factor | None
    negate: bool = False

    def arranged(self, arrange: Callable[[Integers], Integers]) -> Term:
        """Rearrange the elements of both factors alike."""
        right = self.right.arranged(arrange) if self.right else None
        return Term(self.left.arranged(arrange), right, self.negate)

    @property
    def magnitude(self) -> Floats:
        """The largest magnitude of each element, while the variables stay within their peaks."""
        product = self.left.magnitude * (self.right.magnitude if self.right else 1.0)
        return np.asarray(product.sum(axis=-1))


class Formula:
    """A sum of terms with a shape. Shapes broadcast as in numpy."""

    __array_ufunc__ = None  # numpy then leaves `array @ formula` to this class

    def __init__(self, terms: tuple[Term, ...], shape: Shape) -> None:
        self.shape = shape
        self.terms = tuple(
            term.arranged(lambda index: np.broadcast_to(index, (*shape, index.shape[-1]))) for term in terms
        )

    @property
    def peak(self) -> float:
        """The largest magnitude of any element, while the variables stay within their peaks."""
        return float(np.max(sum(term.magnitude for term in self.terms)))

    def __add__(self, other: Value) -> Formula:
        other = formula(other)
        return Formula(self.terms + other.terms, np.broadcast_shapes(self.shape, other.shape))

    def __radd__(self, other: ArrayLike) -> Formula:
        return self + other

    def __neg__(self) -> Formula:
        return Formula(tuple(Term(term.left, term.right, not term.negate) for term in self.terms), self.shape)

    def __sub__(self, other: Value) -> Formula:
        return self + -formula(other)

    def __rsub__(self, other: ArrayLike) -> Formula:
        return -self + other


class View(Formula):
    """A variable, or any numpy selection from one."""

    def __init__(self, variable: Variable, index: Integers) -> None:
        self.variable = variable
        self.index = np.asarray(index)
        times_one = _product(Factor.of(1.0), Factor(variable, self.index), _with_sum_axis, _with_sum_axis)
        super().__init__(times_one.terms, times_one.shape)

    def __getitem__(self, key: Any) -> View:
        return View(self.variable, self.index[key])

    @property
    def T(self) -> View:
        """The transposed view."""
        return View(self.variable, self.index.T)

    def reshape(self, *shape: int) -> View:
        """View the same elements in another shape."""
        return View(self.variable, self.index.reshape(shape))

    def spread(self, shape: Shape) -> Slice:
        """Broadcast the view to a shape, as the operand or result of an operation."""
        return Slice(self.variable, np.broadcast_to(self.index, shape))

    def __mul__(self, other: View | ArrayLike) -> Formula:
        return _product(Factor.of(other), Factor.of(self), _with_sum_axis, _with_sum_axis)

    def __rmul__(self, other: ArrayLike) -> Formula:
        return self * other

    def __matmul__(self, other: View | ArrayLike) -> Formula:
        return _matrix_product(Factor.of(self), Factor.of(other))

    def __rmatmul__(self, other: ArrayLike) -> Formula:
        return _matrix_product(Factor.of(other), Factor.of(self))


Value = Formula | ArrayLike
"""A formula, a view of a variable, or constants."""


def formula(value: Value) -> Formula:
    """Turn constants into a formula. A formula is returned as it is."""
    if isinstance(value, Formula):
        return value
    constant = Factor.of(value)
    return Formula((Term(constant.arranged(_with_sum_axis), None),), constant.index.shape)


def inner(left: View | ArrayLike, right: View) -> Formula:
    """Form Σ left·right over the last axis, after broadcasting."""
    return _product(Factor.of(left), Factor.of(right), np.asarray, np.asarray)


def _with_sum_axis(index: Integers) -> Integers:
    """Add a last axis of length 1, so that an elementwise product is a sum of one product."""
    return index[..., None]


def _matrix_product(left: Factor, right: Factor) -> Formula:
    if not (0 < left.index.ndim <= 2 and 0 < right.index.ndim <= 2):
        raise ValueError("@ takes vectors and matrices")
    if left.index.shape[-1] != right.index.shape[0]:
        raise ValueError(f"cannot multiply shapes {left.index.shape} and {right.index.shape}")
    both_matrices = left.index.ndim == right.index.ndim == 2
    return _product(left, right, lambda index: index[:, None] if both_matrices else index, np.transpose)


def _product(
    left: Factor,
    right: Factor,
    arrange_left: Callable[[Integers], Integers],
    arrange_right: Callable[[Integers], Integers],
) -> Formula:
    """Multiply two factors, each first arranged so that the axis to sum over comes last."""
    left_index, right_index = np.broadcast_arrays(arrange_left(left.index), arrange_right(right.index))
    factors = [Factor(left.source, left_index), Factor(right.source, right_index)]
    # A term has its constant on the left.
    left, right = sorted(factors, key=lambda factor: isinstance(factor.source, Variable))
    return Formula((Term(left, right),), left_index.shape[:-1])
