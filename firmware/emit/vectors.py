"""Test vectors: input words and the reference's answers, for checking firmware without a rig."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence

import numpy as np

from firmware.blocks.channel import Channel
from firmware.emit.lowering import lower
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN, Kernel, to_words

# The words at which an implementation is most likely to go wrong: beside zero, a word's limits and an int32's.
_EDGE_WORDS = (1, -1, WORD_MAX, WORD_MIN, WORD_MAX + 1, WORD_MIN - 1, 2**31 - 1, -(2**31))
# Each phase lasts this many steps, so that the state has time to respond.
_PHASE_STEPS = 60
# Amplitudes are fractions of the way from a signal's nominal value to the end of its range.
# This one is small enough to keep the actuator off its limits.
_SMALL_AMPLITUDE = 0.02
# From one at which rounding dominates to one at which limits do.
_AMPLITUDES = (0.001, _SMALL_AMPLITUDE, 0.2, 1.0)
# Three steps frozen, then three to show the return to automatic.
_FREEZE_REQUESTS = (1, 1, 1, 0, 0, 0)


def vectors_csv(kernel: Kernel, channels: Sequence[Channel]) -> str:
    """Generate a CSV file with one row for each step, starting from the initial state.

    Args:
        kernel: The algorithm. Its first input is the freeze request.
        channels: The range of each of its other inputs.
    """
    inputs = np.array(list(_input_rows(kernel, channels)))
    outputs, saturations = IntegerEvaluator(kernel).run(inputs)
    routine = lower(kernel)
    ports = (*routine.having("input"), *routine.having("output"))
    header = [*(port.identifier for port in ports), "saturations"]
    rows = np.column_stack([inputs, outputs, saturations]).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def _input_rows(kernel: Kernel, channels: Sequence[Channel]) -> Iterator[list[int]]:
    """Yield mostly readings in range. Any other freezes the controller, and its arithmetic then reaches no output."""
    # Python promises this one sequence for every version.
    uniform = random.Random(0).random

    def row_at(deviations: Sequence[float], freeze_request: int = 0) -> list[int]:
        row = [freeze_request]
        for channel, port, deviation in zip(channels, kernel.inputs[1:], deviations, strict=True):
            row.append(int(to_words(_value(channel, deviation), port.frac)))
        return row

    def random_row(amplitude: float = _SMALL_AMPLITUDE, freeze_request: int = 0) -> list[int]:
        return row_at([amplitude * (2 * uniform() - 1) for _ in channels], freeze_request)

    for amplitude in _AMPLITUDES:
        for _ in range(_PHASE_STEPS):
            yield random_row(amplitude)

    for freeze_request in _FREEZE_REQUESTS:
        yield random_row(freeze_request=freeze_request)

    # One input at an end of its range and the others at the opposite end, to drive the actuator to its limits.
    for chosen in range(len(channels)):
        for end in (1.0, -1.0):
            deviations = [-end] * len(channels)
            deviations[chosen] = end
            for _ in range(_PHASE_STEPS // 2):
                yield row_at(deviations)

    # Each edge at each input, with two steps to recover.
    for position in range(len(kernel.inputs)):
        for word in _EDGE_WORDS:
            row = random_row()
            row[position] = word
            yield row
            yield random_row()
            yield random_row()

    for _ in range(_PHASE_STEPS):
        yield random_row()


def _value(channel: Channel, deviation: float) -> float:
    """Convert a deviation to engineering units: 0 is the nominal value, and ±1 are the ends of the range."""
    distance_to_end = channel.high - channel.nominal if deviation > 0 else channel.nominal - channel.low
    return channel.nominal + deviation * distance_to_end
