"""Test vectors: input words and the reference's answers, for checking a port with no rig."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence

import numpy as np

from firmware.blocks.station import Channel
from firmware.emit import scalar
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN, Kernel, to_words

_EDGES = (1, -1, WORD_MAX, WORD_MIN, WORD_MAX + 1, WORD_MIN - 1, 2**31 - 1, -(2**31))
_STEPS = 60


def vectors_csv(kernel: Kernel, channels: Sequence[Channel]) -> str:
    """A row a step, from the law's initial state. `channels` describes the inputs that follow `hold`."""
    inputs = np.array(list(_inputs(kernel, channels)))
    outputs, saturations = IntegerEvaluator(kernel).run(inputs)
    routine = scalar.lower(kernel)
    names = [array.identifier for array in (*routine.having("input"), *routine.having("output"))]
    rows = [[*names, "saturations"], *np.column_stack([inputs, outputs, saturations]).tolist()]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _inputs(kernel: Kernel, channels: Sequence[Channel]) -> Iterator[list[int]]:
    """Mostly readings that the law accepts: on any other it holds, and its arithmetic reaches no output."""
    # Python promises this one sequence for every version.
    chance = random.Random(0).random

    def words(places: Sequence[float], hold: int = 0) -> list[int]:
        """A place of 0 is the nominal value, and ±1 the ends of the range."""
        values = [
            c.nominal + place * (c.high - c.nominal if place > 0 else c.nominal - c.low)
            for c, place in zip(channels, places, strict=True)
        ]
        return [hold, *(int(to_words(value, port.frac)) for value, port in zip(values, kernel.inputs[1:], strict=True))]

    def around(size: float, hold: int = 0) -> list[int]:
        return words([size * (2 * chance() - 1) for _ in channels], hold)

    for size in (0.001, 0.02, 0.2, 1.0):
        yield from (around(size) for _ in range(_STEPS))
    yield from (around(0.02, hold) for hold in (1, 1, 1, 0, 0, 0))
    # One input at an end of its range and the rest at the other, for long enough to reach the actuator's limits.
    for chosen in range(len(channels)):
        for end in (1.0, -1.0):
            yield from [words([end if n == chosen else -end for n in range(len(channels))])] * (_STEPS // 2)
    for position in range(len(kernel.inputs)):
        for edge in _EDGES:
            row = around(0.02)
            row[position] = edge
            yield from (row, around(0.02), around(0.02))
    yield from (around(0.02) for _ in range(_STEPS))
