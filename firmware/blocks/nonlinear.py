"""Pieces that a nonlinear law builds from the kernel's operations: curves, roots and inverses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Value, View
from firmware.kernel.program import Floats

_NEWTON_STEPS = 4
"""Enough for 29 bits, from within a factor of two."""
_LEAST_PIVOT = 0.25


@dataclass(frozen=True)
class Curve:
    """Straight lines between values at evenly spaced knots. The first and last lines go on beyond them."""

    knots: Floats
    values: Floats


class Tabulated:
    """A curve in a kernel. Its tables are stored once, however often it is read."""

    def __init__(self, kernel: KernelBuilder, name: str, curve: Curve, low: float, high: float) -> None:
        """It will be read from `low` to `high`."""
        self._kernel, self._name, self._knots = kernel, name, curve.knots
        slopes = np.diff(curve.values) / np.diff(curve.knots)
        intercepts = curve.values[:-1] - slopes * curve.knots[:-1]
        self._slopes = kernel.table(f"{name}_slopes", slopes)
        self._intercepts = kernel.table(f"{name}_intercepts", intercepts)
        ends = intercepts[[0, -1]] + slopes[[0, -1]] * [low, high]
        self._peak = 1.01 * float(np.abs([*curve.values, *ends]).max()) or 1.0

    def at(self, argument: View) -> tuple[View, View]:
        """(value, slope)."""
        k, name, pitch = self._kernel, self._name, self._knots[1] - self._knots[0]
        segment = k.let(f"{name}_segment", argument * (1 / pitch) - self._knots[0] / pitch)
        slope = k.lookup(f"{name}_slope", self._slopes, segment)
        intercept = k.lookup(f"{name}_intercept", self._intercepts, segment)
        return k.let(name, intercept + slope * argument, self._peak), slope


def square_root(k: KernelBuilder, name: str, value: Value, least: float, most: float) -> View:
    """By Newton's rule from above, which at least halves the error each time. The root is held to least..most."""
    square = k.clamp(f"{name}_squared", value, least**2, most**2)
    root = k.let(name, most, 1.01 * most)
    with k.repeat(math.ceil(math.log2(most / least)) + _NEWTON_STEPS):
        k.assign(root, root * 0.5 + k.divide(f"{name}_quotient", square, root, 1.01 * most) * 0.5)
    return root


def invert(k: KernelBuilder, matrix: View) -> None:
    """In place, by Gauss-Jordan without a search for pivots: for a matrix such as I − hJ, whose own are near 1 or more.

    Each sweep moves every row and column up by one, so that one body serves every pivot.
    """
    name, peak = matrix.variable.name, matrix.variable.peak
    with k.repeat(matrix.shape[0]):
        pivot = k.clamp(f"{name}_pivot", matrix[0, 0], _LEAST_PIVOT, peak)
        reciprocal = k.divide(f"{name}_reciprocal", 1.0, pivot, 1.01 / _LEAST_PIVOT)
        row = k.let(f"{name}_row", matrix[0, 1:] * reciprocal, peak)
        column = k.let(f"{name}_column", matrix[1:, 0], peak)
        k.assign(matrix[:-1, :-1], matrix[1:, 1:] - column[:, None] * row)
        k.assign(matrix[:-1, -1], -(column * reciprocal))
        k.assign(matrix[-1, :-1], row)
        k.assign(matrix[-1, -1], reciprocal)
