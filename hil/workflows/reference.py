"""Replaying what the device was sent through the integer reference, and through floating point."""

from __future__ import annotations

import itertools

import numpy as np

from firmware.blocks.station import HELD, HOLDING
from firmware.kernel.evaluate import FloatEvaluator, IntegerEvaluator
from firmware.kernel.program import Kernel
from firmware.runtime.registers import HOLD_INPUT
from hil.core import record as rec
from hil.core.record import Column

_BLOCK = 20_000


def compare(kernel: Kernel, columns: dict[str, Column], actuator: str | None) -> dict[str, Column]:
    """For each tick: whether outputs or saturations differ from the reference, and the gap to floating point."""
    sent = [columns[rec.sent_column(s.name)] for s in kernel.inputs]
    answered = [columns[rec.COMMAND if s.name == actuator else s.name] for s in kernel.outputs]
    in_scales, out_scales = (np.array([s.resolution for s in side]) for side in (kernel.inputs, kernel.outputs))
    exact, intent = IntegerEvaluator(kernel), FloatEvaluator(kernel)
    mismatch, gap = (rec.blank_column(name, len(sent[0])) for name in (rec.MISMATCH, rec.FLOAT_ERROR))

    def step(inputs: Column) -> tuple[Column, Column, Column]:
        words, saturations = exact.run(np.round(inputs / in_scales))
        return words * out_scales, saturations.astype(float), intent.run(inputs)

    def held(tick: int) -> tuple[Column, Column, Column]:
        """The step that the watchdog takes, on the inputs of this tick."""
        inputs = np.array([[column[tick] for column in sent]])
        inputs[0, HOLD_INPUT] = 1
        return step(inputs)

    ticks = np.flatnonzero(columns[rec.UNANSWERED] == 0)
    events = np.flatnonzero((columns[rec.RESTART][ticks] != 0) | (columns[rec.UNASKED][ticks] != 0))
    edges = sorted({*range(0, len(ticks), _BLOCK), *events.tolist(), *(events + 1).tolist(), len(ticks)})
    for start, end in itertools.pairwise(edges):
        part = ticks[start:end]
        if columns[rec.RESTART][part[0]]:
            exact.reset()
            intent.reset()
        # The watchdog can step once before a request is heard, and once more before its reply is.
        unasked = columns[rec.UNASKED][part[0]]
        after = bool(
            unasked and columns[HOLDING][part[0]] >= HELD and (unasked > 1 or columns[HOLDING][part[0]] == HELD)
        )
        extra = held(ticks[start - 1])[1][0] if start and unasked > after else 0
        outputs, saturations, meant = step(np.column_stack([column[part] for column in sent]))
        if after:
            outputs, more, meant = held(part[0])
            saturations += more
        got = np.column_stack([column[part] for column in answered])
        mismatch[part] = (got != outputs).any(axis=1) | (columns[rec.SATURATIONS][part] != saturations + extra)
        gap[part] = np.abs(got - meant).max(axis=1)
    return {rec.MISMATCH: mismatch, rec.FLOAT_ERROR: gap}
