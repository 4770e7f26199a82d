"""Curves, roots and inverses in integers, against numpy."""

import numpy as np
import pytest

from firmware.blocks.nonlinear import Curve, Tabulated, invert, square_root
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator


def evaluate(builder, inputs):
    """Run a kernel in fixed point, with inputs and outputs in engineering units. Nothing may saturate."""
    kernel = builder.build()
    input_words = np.round(inputs / [port.resolution for port in kernel.inputs])
    words, saturations = IntegerEvaluator(kernel).run(input_words)
    assert not saturations.any()
    return words * [port.resolution for port in kernel.outputs]


def test_a_curve_interpolates_and_its_end_lines_go_on():
    k = KernelBuilder("curve")
    knots = np.linspace(-1, 2, 4)
    value, slope = Tabulated(k, "square", Curve(knots, knots**2), -2, 3).at(k.input("x", 3))
    k.output("value", value)
    k.output("slope", slope)
    found = evaluate(k, np.array([[-2.0], [-0.5], [0.25], [1.5], [3.0]]))
    assert found == pytest.approx(np.array([[2, -1], [0.5, -1], [0.25, 1], [2.5, 3], [7, 3]]), abs=1e-6)


def test_a_root_is_right_over_its_range_and_limited_beyond():
    k = KernelBuilder("root")
    k.output("root", square_root(k, "root", k.input("x", 3.9), 1e-3, 1.5))
    squares = np.array([-1.0, 0.0, *np.geomspace(1e-6, 3.8, 50)])
    assert evaluate(k, squares[:, None])[:, 0] == pytest.approx(np.sqrt(np.clip(squares, 1e-6, 2.25)), abs=5e-6)


def test_an_inverse_matches_numpys():
    k = KernelBuilder("inverse")
    n = 5
    matrix = k.scratch("matrix", (n, n), 30)
    for i, j in np.ndindex(n, n):
        k.assign(matrix[i, j], k.input(f"a{i}{j}", 30))
    invert(k, matrix)
    for i, j in np.ndindex(n, n):
        k.output(f"b{i}{j}", matrix[i, j])
    symmetric_root, skew_source = np.random.default_rng(0).normal(size=(2, 20, n, n))
    matrices = np.eye(n) + symmetric_root @ symmetric_root.mT + (skew_source - skew_source.mT) / 2
    assert evaluate(k, matrices.reshape(20, -1)) == pytest.approx(np.linalg.inv(matrices).reshape(20, -1), abs=1e-5)
