"""The filter of a periodic disturbance, in exact integers."""

import numpy as np
import pytest

from firmware.blocks.cycle_filter import Cycle, filtered_reading
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import to_words

SWING = 8.0
NOISE = 0.5
TICKS = np.arange(6000)
RANDOM = np.random.default_rng(0).standard_normal((2, len(TICKS)))


def filtered(readings, period):
    """Filter the readings. Nothing may saturate."""
    kernel = KernelBuilder("cycle")
    reading = kernel.input("reading", SWING)
    output = kernel.output("filtered", filtered_reading(kernel, "load", reading, SWING, Cycle(period, NOISE)))
    words, saturations = IntegerEvaluator(kernel.build()).run(to_words(readings[:, None], reading.variable.frac))
    assert not saturations.any()
    return words[:, 0] * output.variable.resolution


@pytest.mark.parametrize("period", [4, 48, 200])
def test_the_error_is_near_the_least_that_any_filter_could_leave(period):
    true = 1 + 3 * np.sin(2 * np.pi * TICKS / period + 1) + NOISE * RANDOM[0]
    # With the sinusoid known, what remains is two equal white noises, of which the best guess takes half.
    least = NOISE / np.sqrt(2)

    error = filtered(true + NOISE * RANDOM[1], period) - true

    assert least * 0.97 < error.std() < least * 1.2


def test_a_disturbance_of_another_period_passes():
    true = 5 * np.sin(2 * np.pi * TICKS / 130)

    assert filtered(true, 48)[300:] == pytest.approx(true[300:], abs=0.15)


@pytest.mark.parametrize("period", [4, 200])
def test_wild_readings_saturate_nothing(period):
    assert np.abs(filtered(SWING * np.sign(RANDOM[0]), period)).max() <= SWING
