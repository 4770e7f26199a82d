"""Building blocks for nonlinear algorithms: piecewise-linear curves, square roots and matrix inverses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Value, View
from firmware.kernel.program import Floats

# From within a factor of two of a root, this many of Newton's iterations give all the bits of a word.
_NEWTON_STEPS = 4
# Pivots are near 1 or above. Limiting them to this keeps the reciprocal in range, whatever the matrix.
_MIN_PIVOT = 0.25
# A peak is 1% above the largest exact value, so that round-off cannot saturate it.
_HEADROOM = 1.01


@dataclass(frozen=True)
class Curve:
    """A piecewise-linear curve through values at evenly spaced knots. The end segments extend beyond the knots."""

    knots: Floats
    values: Floats


class Tabulated:
    """A curve in a kernel. Its tables are stored once, however often it is read."""

    def __init__(self, kernel: KernelBuilder, name: str, curve: Curve, low: float, high: float) -> None:
        """Store the tables of a curve whose argument will lie between `low` and `high`."""
        self._builder = kernel
        self._name = name
        self._knots = curve.knots
        slopes = np.diff(curve.values) / np.diff(curve.knots)
        intercepts = curve.values[:-1] - slopes * curve.knots[:-1]
        self._slopes = kernel.table(f"{name}_slopes", slopes)
        self._intercepts = kernel.table(f"{name}_intercepts", intercepts)
        value_at_low = intercepts[0] + slopes[0] * low
        value_at_high = intercepts[-1] + slopes[-1] * high
        largest = float(np.abs([*curve.values, value_at_low, value_at_high]).max())
        self._peak = _HEADROOM * largest or 1.0

    def at(self, argument: View) -> tuple[View, View]:
        """Evaluate the curve, and return its value and its slope."""
        k = self._builder
        name = self._name
        spacing = self._knots[1] - self._knots[0]
        segment = k.let(f"{name}_segment", argument * (1 / spacing) - self._knots[0] / spacing)
        slope = k.lookup(f"{name}_slope", self._slopes, segment)
        intercept = k.lookup(f"{name}_intercept", self._intercepts, segment)
        value = k.let(name, intercept + slope * argument, self._peak)
        return value, slope


def square_root(k: KernelBuilder, name: str, value: Value, least: float, most: float) -> View:
    """Compute a square root by Newton's method. The root is limited to the range from `least` to `most`."""
    peak = _HEADROOM * most
    square = k.clamp(f"{name}_squared", value, least**2, most**2)
    # Starting from above, each iteration at least halves the error.
    root = k.let(name, most, peak)
    halvings = math.ceil(math.log2(most / least))
    with k.repeat(halvings + _NEWTON_STEPS):
        quotient = k.divide(f"{name}_quotient", square, root, peak)
        k.assign(root, root * 0.5 + quotient * 0.5)
    return root


def invert(k: KernelBuilder, matrix: View) -> None:
    """Invert a matrix in place, by Gauss-Jordan elimination.

    There is no search for pivots, so they must be near 1 or above, as in I − hJ. Each pass moves every row and column
    up by one, so that one loop body serves every pivot.
    """
    name = matrix.variable.name
    peak = matrix.variable.peak
    with k.repeat(matrix.shape[0]):
        pivot = k.clamp(f"{name}_pivot", matrix[0, 0], _MIN_PIVOT, peak)
        reciprocal = k.divide(f"{name}_reciprocal", 1.0, pivot, _HEADROOM / _MIN_PIVOT)
        row = k.let(f"{name}_row", matrix[0, 1:] * reciprocal, peak)
        column = k.let(f"{name}_column", matrix[1:, 0], peak)
        k.assign(matrix[:-1, :-1], matrix[1:, 1:] - column[:, None] * row)
        k.assign(matrix[:-1, -1], -(column * reciprocal))
        k.assign(matrix[-1, :-1], row)
        k.assign(matrix[-1, -1], reciprocal)
